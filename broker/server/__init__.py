"""The running broker.

server      starts the service, and serves HTTP until it is stopped
app         the routes of `api/` and `dashboard/`, behind `auth`
service     the broker's parts, wired together
intake      checks and stores batches as they arrive
engine      runs the core on the event loop
journal     commits the core's records in groups
views       joins the store's records with what only the core knows
"""
