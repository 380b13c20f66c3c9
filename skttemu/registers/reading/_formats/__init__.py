"""Where rows come from: each kind of file, stream and database, a chunk at a time."""
