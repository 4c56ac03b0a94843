#!/usr/bin/env bash
# Serve an MLflow tracking server whose database and files all lie in one folder. docs/tracking.md has the details.
set -euo pipefail

if [[ $# -eq 0 || $1 == -* ]]; then
    echo "usage: $0 FOLDER [OPTION of \`mlflow server\` ...]" >&2
    exit 2
fi
if ! command -v mlflow >/dev/null; then
    echo "error: mlflow is not on the PATH. Activate the environment that has scapi: source .venv/bin/activate" >&2
    exit 2
fi
mkdir -p "$1"
cd "$1"
shift

# Paths are relative, so that no character in the folder's name can be misread as part of a URI.
export MLFLOW_BACKEND_STORE_URI=${MLFLOW_BACKEND_STORE_URI:-sqlite:///mlflow.db}
export MLFLOW_ARTIFACTS_DESTINATION=${MLFLOW_ARTIFACTS_DESTINATION:-artifacts}
export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI=""
export MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false # several more processes, for features that runs do not use

# Files go through the server, so its users need no shared disk. Of an option given twice, the later one holds.
exec mlflow server --serve-artifacts --host 127.0.0.1 --workers 1 "$@"
