"""The manifests against the Kubernetes schemas. kubernetes_checks.py runs them."""

import tomllib

import kubernetes_validate
import pytest
import yaml

from tests.deploy.tools import DEPLOY, ROOT

RESOURCES = [
    resource
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
]
PODS = [resource["spec"]["template"] for resource in RESOURCES if resource["kind"] == "StatefulSet"]


@pytest.mark.parametrize("version", ["1.28", "1.34"])
def test_every_resource_fits_the_strict_schema(version):
    assert len(RESOURCES) == 5
    for resource in RESOURCES:
        assert kubernetes_validate.validate(resource, version, strict=True) == version


def test_the_schema_check_refuses_a_misspelt_field():
    misspelt = RESOURCES[0] | {"spec": RESOURCES[0]["spec"] | {"replica": 1}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, "1.34", strict=True)


def test_each_service_selects_one_pod_and_its_ports():
    reached = {}  # a pod may have several services, which between them reach all its ports
    for service in (resource["spec"] for resource in RESOURCES if resource["kind"] == "Service"):
        [pod] = [pod for pod in PODS if service["selector"].items() <= pod["metadata"]["labels"].items()]
        reached.setdefault(PODS.index(pod), set()).update(port["targetPort"] for port in service["ports"])
    assert reached == {
        place: {port["name"] for container in pod["spec"]["containers"] for port in container["ports"]}
        for place, pod in enumerate(PODS)
    }


def test_the_images_are_of_this_release():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    images = {container["image"] for pod in PODS for container in pod["spec"]["containers"]}
    assert images == {f"fogward:{release}", "haproxy:2.6"}
    chart, values = (
        yaml.safe_load((DEPLOY / "helm/fogward" / name).read_text()) for name in ("Chart.yaml", "values.yaml")
    )
    assert (chart["version"], chart["appVersion"]) == (release, release)
    assert values["image"] == f"fogward:{release}"
