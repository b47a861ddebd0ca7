# Copy to .github/workflows/. Each push to main adds a run to the history, and each pull request is compared with it.
#
# perfsift is not on PyPI. Set the repository variable PERFSIFT_SOURCE to where your copy is: a git URL with a commit,
# as in git+https://HOST/OWNER/perfsift@COMMIT, or a path in this checkout.
#
# The store lives in the Actions cache, which pull requests can read but not change. GitHub drops a cache that is unused
# for a week; to keep the history for good, set `store: s3://...` in pipeline.yaml and remove the cache steps.
name: Benchmarks

on:
  push:
    branches: [main]
  pull_request:

concurrency: # each run of main has a group of its own, since GitHub cancels all but the last run that waits in a group
  group: benchmarks-${{ github.event_name == 'pull_request' && github.ref || github.run_id }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

permissions:
  actions: read # to wait for earlier runs
  contents: read
  pull-requests: write # for the comment

jobs:
  benchmarks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # to order runs by ancestry, and to name commits
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install
        env:
          SOURCE: ${{ vars.PERFSIFT_SOURCE }}
        run: | # in an environment of its own, so that its libraries do not replace those that are measured
          python -m venv "$RUNNER_TEMP/perfsift"
          "$RUNNER_TEMP/perfsift/bin/pip" install "${SOURCE:?Set the repository variable PERFSIFT_SOURCE}"
          ln -s "$RUNNER_TEMP/perfsift/bin/perfsift" "$(dirname "$(command -v python)")/perfsift"
          pip install pytest-benchmark .
      - name: Run the benchmarks
        run: pytest --benchmark-only --benchmark-json bench.json

      - name: Wait for earlier runs of main # or two would start from the same cache, and one's results be lost
        if: github.event_name == 'push'
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          while :; do
            earlier=$(gh run list --workflow "$GITHUB_WORKFLOW" --event push --limit 100 --json number,status \
              --jq "map(select(.number < $GITHUB_RUN_NUMBER and .status != \"completed\")) | length")
            if [ "$earlier" = 0 ]; then break; fi
            sleep 20
          done
      - uses: actions/cache/restore@v4
        with:
          path: store
          key: perfsift-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: perfsift-

      - name: Add to the history
        if: github.event_name == 'push'
        run: perfsift results add bench.json --repo . --summary "$GITHUB_STEP_SUMMARY"
      - uses: actions/cache/save@v4
        if: github.event_name == 'push' && !cancelled()
        with:
          path: store
          key: perfsift-${{ github.run_id }}-${{ github.run_attempt }}

      - name: Compare with the base branch
        id: compare
        if: github.event_name == 'pull_request'
        run: >
          perfsift results compare bench.json --repo . --min-change 5% --summary "$GITHUB_STEP_SUMMARY"
          --fail-on-regression --allow-missing-baseline
      - name: Comment on a regression
        if: >-
          failure() && steps.compare.outcome == 'failure'
          && github.event.pull_request.head.repo.full_name == github.repository
        env:
          GH_TOKEN: ${{ github.token }}
          NUMBER: ${{ github.event.pull_request.number }}
        run: |
          perfsift results compare bench.json --repo . --min-change 5% --format markdown --only-regressions > comment.md
          if [ -s comment.md ]; then gh pr comment "$NUMBER" --body-file comment.md; fi
