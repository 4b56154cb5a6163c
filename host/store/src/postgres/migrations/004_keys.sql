-- Logical replication refuses to update a published table that has no primary key.
ALTER TABLE store_format ADD PRIMARY KEY (version);
