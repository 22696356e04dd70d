apiVersion: v2
name: fogward
description: A Fogward site on each chosen host, in front of your own Service
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.28.0-0"
