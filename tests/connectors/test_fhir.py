"""A wave as a FHIR Group, checked by an independent library."""

import pytest
from fhir.resources.R4B.group import Group
from pydantic import ValidationError

from tests.support.servers import ok, refused


@pytest.mark.sqlite_only
def test_a_wave_is_a_valid_group_under_the_studys_identifier_system(study):
    def members(**query):
        response = study.get("/waves/1/sample", format="fhir", **query)
        assert response.headers["content-type"] == "application/fhir+json"
        group = Group.model_validate_json(response.content)
        assert (group.type, group.actual, group.quantity) == ("person", True, len(group.member or []))
        return [(m.entity.identifier.system, m.entity.identifier.value) for m in group.member or []]

    urn = f"urn:multiwave:study:{study.id}"
    assert members() == [(urn, subject) for subject in study.listed()]
    assert study.actions()[2] == "list.read"
    ok(study.put("/fhir", json={"identifier_system": "urn:oid:1.2.3"}))
    assert members()[0][0] == "urn:oid:1.2.3"
    assert members(system="https://hospital.example/mrn")[0][0] == "https://hospital.example/mrn"
    refused(study.put("/fhir", json={"identifier_system": "not a URI"}), 422)
    assert ok(study.put("/fhir", json={"identifier_system": None})) == {"identifier_system": urn}
    study.review()
    assert members(pending=True) == []
    with pytest.raises(ValidationError):
        Group.model_validate(ok(study.get("/waves/1/sample", format="fhir")) | {"member": [{}]})
