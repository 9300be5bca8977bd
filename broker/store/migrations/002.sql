ALTER TABLE batches ADD COLUMN environment TEXT;   -- JSON {python, packages, exact}; null for the broker's Python
ALTER TABLE batches ADD COLUMN own_folder INTEGER NOT NULL DEFAULT 0;
ALTER TABLE functions ADD COLUMN environment TEXT;

ALTER TABLE tasks ADD COLUMN more TEXT;            -- JSON: the options that have no column, where any is given

ALTER TABLE attempts ADD COLUMN printed_length INTEGER;  -- characters, before any were cut
ALTER TABLE attempts ADD COLUMN more TEXT;         -- JSON {suspensions, resumed, differences}, where there is any

ALTER TABLE results ADD COLUMN predicted_at_acceptance REAL;
ALTER TABLE results ADD COLUMN files TEXT;         -- JSON [[digest, bytes]]: the blobs of its File objects

-- An unfinished task's latest checkpoint: the blob of its state, and then those of its files.
CREATE TABLE checkpoints (
    task INTEGER NOT NULL,
    position INTEGER NOT NULL,
    digest TEXT NOT NULL,
    size REAL NOT NULL,
    work REAL NOT NULL,                            -- MI that had been done
    PRIMARY KEY (task, position)
) WITHOUT ROWID;
CREATE INDEX checkpoints_by_digest ON checkpoints (digest);

-- A submitter's.
ALTER TABLE members ADD COLUMN share REAL NOT NULL DEFAULT 1;
ALTER TABLE members ADD COLUMN max_tasks INTEGER;
ALTER TABLE members ADD COLUMN max_spend REAL;
CREATE INDEX ledger_by_owner ON ledger (owner);

ALTER TABLE batches ADD COLUMN finish_by REAL;     -- seconds from its receipt
ALTER TABLE batches ADD COLUMN finish_time REAL;   -- likewise, once a batch with a finish_by has ended
ALTER TABLE batches ADD COLUMN lateness_cost REAL NOT NULL DEFAULT 0;  -- in its last result's violation_cost
ALTER TABLE results ADD COLUMN encoding TEXT;      -- "data" for a guest's; else JSON or a pickle, as its batch says

CREATE TABLE dependencies (
    task INTEGER NOT NULL,
    position INTEGER NOT NULL,
    batch INTEGER NOT NULL,
    parent INTEGER NOT NULL,
    parent_batch INTEGER NOT NULL,
    name TEXT,                                     -- what its call names the result; null if it only comes after
    PRIMARY KEY (task, position)
) WITHOUT ROWID;
CREATE INDEX dependencies_across ON dependencies (parent_batch, batch) WHERE parent_batch != batch;

ALTER TABLE invitations ADD COLUMN guest INTEGER NOT NULL DEFAULT 0;
ALTER TABLE invitations ADD COLUMN joins_per_hour INTEGER;
ALTER TABLE members ADD COLUMN joined REAL;
CREATE INDEX members_by_invitation ON members (invitation, joined);
-- A guest's standing.
ALTER TABLE members ADD COLUMN streak INTEGER NOT NULL DEFAULT 0;
ALTER TABLE members ADD COLUMN confirmed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE members ADD COLUMN refuted INTEGER NOT NULL DEFAULT 0;
ALTER TABLE checkpoints ADD COLUMN guest TEXT;     -- the key of the guest that saved it
ALTER TABLE results ADD COLUMN checked TEXT;       -- confirmed, unchecked or suspect, where a guest had a part
ALTER TABLE results ADD COLUMN guest TEXT;         -- the key of the guest whose unchecked result it is
CREATE INDEX results_by_guest ON results (guest) WHERE guest IS NOT NULL;
ALTER TABLE batches ADD COLUMN retracted INTEGER NOT NULL DEFAULT 0;  -- results taken back, to be run again
CREATE INDEX dependencies_by_parent ON dependencies (parent);
ALTER TABLE batches ADD COLUMN intermediate INTEGER NOT NULL DEFAULT 0;  -- its first tasks, whose values its channel is not sent
ALTER TABLE attempts ADD COLUMN energy REAL NOT NULL DEFAULT 0;     -- kWh
ALTER TABLE ledger ADD COLUMN energy REAL NOT NULL DEFAULT 0;
ALTER TABLE ledger ADD COLUMN energy_cost REAL NOT NULL DEFAULT 0;  -- the part of computation_cost that nobody earns
