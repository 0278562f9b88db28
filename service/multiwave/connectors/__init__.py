"""Everything that calls another server, and the use cases that set it up.

`redcap.links` and `redcap.sync` connect a study to REDCap's API, and `webhooks` announces its events.
What needs no network is in `workflow.redcap` and `workflow.fhir`.
"""
