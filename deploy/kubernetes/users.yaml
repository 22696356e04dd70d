# One address for all the sites. It passes over a site that is restarting, which that site's own Service cannot.
apiVersion: v1
kind: Service
metadata:
  name: fogward
spec:
  selector:
    app.kubernetes.io/name: fogward
    app.kubernetes.io/component: site
  ports:
    - { name: users, port: 8000, targetPort: users }
