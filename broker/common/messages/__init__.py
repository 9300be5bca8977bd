"""Every message that passes between our processes is a declared type, and is validated on arrival.

    gateway     between a volunteer and the broker's gateway, as JSON lines
    driver      between the broker and the Ray driver, as MessagePack
    jobs        a job and its outcome, which pass through the driver to a node and back
    ray_node    between the launcher and a Ray node's process
    codec       encoding and validation

Messages that stay inside the volunteer are in `volunteer.runner`. HTTP bodies are in `broker.server.schema`
and `broker.model.replies`.
"""
