-- One row for each deployed workflow.
CREATE TABLE schedules (
    tenant   TEXT    NOT NULL,
    workflow TEXT    NOT NULL,
    pin      TEXT    NOT NULL,
    next     INTEGER,
    last     INTEGER,
    is_owed  INTEGER NOT NULL,
    PRIMARY KEY (tenant, workflow)
) STRICT, WITHOUT ROWID;
CREATE INDEX schedules_by_due ON schedules (iif(is_owed, 0, next));

-- A tick that has come but not started is not lost to a deployment.
CREATE TRIGGER schedule_renewed AFTER INSERT ON versions BEGIN
    INSERT INTO schedules VALUES (new.tenant, new.workflow, new.pin, new.created, NULL, 0)
    ON CONFLICT DO UPDATE SET pin = new.pin, next = min(coalesce(next, new.created), new.created);
END;
