"""The runner: a child process that runs one session's jobs in turn. The only place that runs user code.

    main        confines the process, and answers the agent
    task        loads one call, makes it, and packs what comes of it
    payloads    writes results and checkpoints, with their files
    memory      measures what each task takes
    hygiene     undoes what one task did to the process, or says that it cannot

It runs on the submitter's version of Python, which may have nothing installed. So it imports only the
standard library, cloudpickle, and the parts of `broker.common` that need no more.
"""
