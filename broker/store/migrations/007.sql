ALTER TABLE batches ADD COLUMN max_rent REAL NOT NULL DEFAULT 0;
ALTER TABLE batches ADD COLUMN rent REAL NOT NULL DEFAULT 0;
ALTER TABLE batches ADD COLUMN rent_decisions TEXT;  -- JSON [{time, why}]: each reason, when it was first given
ALTER TABLE members ADD COLUMN max_rent REAL NOT NULL DEFAULT 0;
ALTER TABLE invitations ADD COLUMN machine TEXT;   -- the rented machine that it is for
ALTER TABLE ledger ADD COLUMN rent REAL NOT NULL DEFAULT 0;

-- A row is on disk before its provider is asked. It stays, as the ledger does.
CREATE TABLE machines (
    name TEXT PRIMARY KEY,
    provider TEXT NOT NULL,
    settings TEXT,                                 -- JSON: its provider's, until it has ended
    price REAL NOT NULL,                           -- for a second
    batch TEXT NOT NULL,                           -- the id of the one that pays, or that paid last
    owner TEXT NOT NULL,
    asked REAL NOT NULL,
    began REAL,                                    -- null unless it is known to have existed
    joined REAL,
    paid_until REAL NOT NULL,
    ends_at REAL NOT NULL,
    latest REAL NOT NULL,
    ended INTEGER NOT NULL DEFAULT 0,              -- at paid_until
    reason TEXT,                                   -- why it ends
    rent REAL NOT NULL DEFAULT 0
);
CREATE INDEX machines_living ON machines (provider) WHERE NOT ended;
