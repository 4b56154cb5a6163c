-- A write adds its journal's bytes to its tenant's usage by itself. With a trigger, SQLite would copy
-- each page that a step's insert changes, in case it had to undo that statement alone.
DROP TRIGGER journal_added;
