"""Run shards on Ray actors.

`pool` is the way in. It joins a cluster (`connection`) or starts one (`embedded`). The `supervisor` keeps an actor in
every free slot of the `nodes`, and the `dispatcher` sends them `batches`. Only `remote` and `actor` run on the nodes.
"""
