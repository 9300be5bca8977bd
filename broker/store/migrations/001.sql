-- Times are seconds on the broker's clock, sizes are MB, and columns marked JSON hold JSON text.

CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;  -- value: JSON

CREATE TABLE batches (
    number INTEGER PRIMARY KEY AUTOINCREMENT,  -- its id is "b" and this
    owner TEXT NOT NULL,
    key TEXT NOT NULL,                         -- the submitter's own, so that a retried submit makes one batch
    channel TEXT,                              -- the stream that its results are pushed to
    name TEXT,
    policy TEXT NOT NULL,
    first_task INTEGER NOT NULL,               -- its tasks' ids run on from here, in submission order
    size INTEGER NOT NULL,
    code TEXT,                                 -- digest of a zip of the submitter's modules
    pip TEXT NOT NULL,                         -- JSON
    json INTEGER NOT NULL,                     -- calls and results are JSON, not pickles
    budget REAL,
    received REAL,                             -- null until all its tasks are stored; no one sees it before
    finished REAL,
    removed INTEGER NOT NULL DEFAULT 0,        -- past retention, and being deleted
    stopped TEXT,                              -- why it was cancelled
    plan_time REAL NOT NULL DEFAULT 0,
    succeeded INTEGER NOT NULL DEFAULT 0,
    failed INTEGER NOT NULL DEFAULT 0,
    cancelled INTEGER NOT NULL DEFAULT 0,
    expired INTEGER NOT NULL DEFAULT 0,
    met INTEGER NOT NULL DEFAULT 0,
    missed INTEGER NOT NULL DEFAULT 0,
    computation_cost REAL NOT NULL DEFAULT 0,
    communication_cost REAL NOT NULL DEFAULT 0,
    violation_cost REAL NOT NULL DEFAULT 0,
    UNIQUE (owner, key)
);
CREATE INDEX batches_by_finish ON batches (finished);

CREATE TABLE batch_functions (
    batch INTEGER NOT NULL,
    number INTEGER NOT NULL,
    name TEXT NOT NULL,
    key TEXT NOT NULL,                         -- names its estimate
    digest TEXT NOT NULL,
    size REAL NOT NULL,
    PRIMARY KEY (batch, number)
) WITHOUT ROWID;

-- With the broker's defaults of the day filled in.
CREATE TABLE tasks (
    id INTEGER PRIMARY KEY,
    function INTEGER NOT NULL,
    deadline REAL,
    qos REAL NOT NULL,
    penalty REAL NOT NULL,
    work REAL,
    memory REAL,
    timeout REAL,
    retries INTEGER NOT NULL,
    retry_errors INTEGER NOT NULL,
    on_late TEXT NOT NULL,
    tier TEXT,
    features TEXT,                             -- JSON {name: size}
    blobs TEXT,                                -- JSON [[digest, size]]: its large arguments
    call BLOB NOT NULL
);

CREATE TABLE attempts (
    id INTEGER PRIMARY KEY,
    task INTEGER NOT NULL,
    node TEXT NOT NULL,
    tier TEXT NOT NULL,
    slot INTEGER NOT NULL,
    outcome TEXT NOT NULL,
    charged INTEGER NOT NULL,                  -- it counted against the task's retries
    sent REAL NOT NULL,                        -- this and start count from the task's receipt
    start REAL NOT NULL,
    run_time REAL NOT NULL,
    mips REAL NOT NULL,                        -- the node's, at the time
    round_trip REAL NOT NULL,
    memory REAL NOT NULL,                      -- charged for
    peak_memory REAL NOT NULL,
    input REAL NOT NULL,
    output REAL NOT NULL,
    computation_cost REAL NOT NULL,
    communication_cost REAL NOT NULL,
    choice TEXT,                               -- JSON: how the nodes compared when it was sent
    leader INTEGER,                            -- or else the attempt that it travelled with
    error TEXT,
    printed TEXT
);
CREATE INDEX attempts_by_task ON attempts (task);

-- A task's one final state.
CREATE TABLE results (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    task INTEGER NOT NULL UNIQUE,
    batch INTEGER NOT NULL,
    channel TEXT,
    state TEXT NOT NULL,
    finished REAL NOT NULL,
    node TEXT,
    response_time REAL,
    predicted_response_time REAL,
    met INTEGER,
    violation_cost REAL NOT NULL,
    fault TEXT,                                -- JSON {type, message, traceback}
    digest TEXT,                               -- the result or exception, if it is a file
    value BLOB                                 -- or else here
);
CREATE INDEX results_by_batch ON results (batch);
CREATE INDEX results_by_channel ON results (channel);
CREATE INDEX results_by_digest ON results (digest) WHERE digest IS NOT NULL;

CREATE TABLE blobs (
    digest TEXT PRIMARY KEY,
    size REAL NOT NULL,
    touched REAL NOT NULL,
    data BLOB                                  -- null if it is a file
);
CREATE TABLE blob_uses (batch INTEGER, digest TEXT, PRIMARY KEY (batch, digest)) WITHOUT ROWID;
CREATE INDEX blob_uses_by_digest ON blob_uses (digest);

CREATE TABLE estimates (key TEXT PRIMARY KEY, touched REAL NOT NULL, state TEXT NOT NULL);  -- state: JSON

-- What each node was like when it last worked for a batch.
CREATE TABLE batch_nodes (
    batch INTEGER,
    name TEXT,
    figures TEXT NOT NULL,                     -- JSON
    PRIMARY KEY (batch, name)
) WITHOUT ROWID;

-- One row is both a volunteer's earnings and a submitter's spending. It outlives the batches behind it.
CREATE TABLE ledger (
    period INTEGER NOT NULL,                   -- the start of a minute; once it is old, of a day
    node TEXT NOT NULL,
    owner TEXT NOT NULL,
    tasks INTEGER NOT NULL,                    -- that succeeded
    attempts INTEGER NOT NULL,
    run_time REAL NOT NULL,
    work REAL NOT NULL,
    computation_cost REAL NOT NULL,
    communication_cost REAL NOT NULL,
    PRIMARY KEY (period, node, owner)
) WITHOUT ROWID;

CREATE TABLE invitations (
    secret_hash TEXT PRIMARY KEY,
    tier TEXT,
    caps TEXT NOT NULL,                        -- JSON {price name: most}
    expires REAL,
    uses_left INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE members (
    credential TEXT PRIMARY KEY,               -- a volunteer's key fingerprint, or a hash of a submitter's token
    name TEXT NOT NULL,
    role TEXT NOT NULL,                        -- volunteer or submitter
    invitation TEXT,
    expires REAL,
    revoked INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;
CREATE UNIQUE INDEX members_by_name ON members (name) WHERE NOT revoked;

-- Functions that an operator has registered, to be called by name.
CREATE TABLE functions (
    name TEXT PRIMARY KEY,
    function TEXT NOT NULL,                    -- module:name, as it was given
    key TEXT NOT NULL,
    digest TEXT NOT NULL,
    code TEXT,
    parameters TEXT NOT NULL,                  -- JSON: the names of the positional ones
    pip TEXT NOT NULL,                         -- JSON
    options TEXT NOT NULL                      -- JSON
) WITHOUT ROWID;
