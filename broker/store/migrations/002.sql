ALTER TABLE results ADD COLUMN predicted_at_acceptance REAL;
