# What the benchmarks share: the release build, a scratch folder, and cleaning up.
set -euo pipefail
binary=${CXP:-target/release/cxp}
scratch=$(mktemp -d)
export CXP_PROFILE=$scratch/lab/operator.toml LC_ALL=C
trap 'kill $(jobs -p) 2>/dev/null || true; cxp cluster down --dir "$scratch/lab" >/dev/null 2>&1 || true; rm -r "$scratch"' EXIT

cxp() { "$binary" "$@"; }
discard_cluster() {
  cxp cluster down --dir "$scratch/lab" >/dev/null
  rm -r "$scratch/lab"
}
field() { awk -v key="\"$1\":" '$1 == key {sub(",", "", $2); print $2}' "$scratch/said"; }
ratio() { awk "BEGIN {printf \"%.2f\", $1 / $2}"; }
# Of a column of a file in the scratch folder.
median() { cut -d' ' -f"$2" "$scratch/$1" | sort -g | awk '{all[NR] = $1} END {printf "%g", all[int((NR + 1) / 2)]}'; }
free_port() {
  local port
  while port=$((2000 + RANDOM % 8000)); grep -qi "$(printf ':%04x ' $port)" /proc/net/tcp; do :; done
  echo $port
}
