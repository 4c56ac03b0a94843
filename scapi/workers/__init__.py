"""Who runs a job's shards: this process's threads (`local`), or Ray's `actors`. `placement` chooses and starts them."""
