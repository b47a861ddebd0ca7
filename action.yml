name: perfsift
description: Fails a pull request that makes a benchmark slower, and shows the function that did it
branding:
  icon: trending-up
  color: red

inputs:
  run:
    description: The shell command that builds and runs the benchmarks in its current folder
    required: true
  results:
    description: The file or folder that the command writes its results to
    required: true
  suite:
    description: A name that keeps these benchmarks' history apart, as for each job of a matrix
    default: benchmarks
  working-directory:
    description: The folder that the command runs in
    default: .
  flags:
    description: More flags for `perfsift results`, separated by spaces
    default: ""

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.12"
        update-environment: false # the benchmarks keep the job's own Python
    - name: Install perfsift
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: | # in an environment of its own, so that its libraries do not replace those that are measured
        if [ ! -x "$RUNNER_TEMP/perfsift/venv/bin/perfsift" ]; then
          "$PYTHON" -m venv "$RUNNER_TEMP/perfsift/venv"
          "$RUNNER_TEMP/perfsift/venv/bin/pip" install --quiet "$GITHUB_ACTION_PATH"
        fi
        echo "store: store" > "$RUNNER_TEMP/perfsift/pipeline.yaml"
    - name: Fetch the base branch
      shell: bash
      env:
        BASE: ${{ github.base_ref || github.event.repository.default_branch }}
      run: | # a shallow clone lacks the commit to run by turns with
        if [ "$(git rev-parse --is-shallow-repository)" = true ]; then
          git fetch --quiet --no-tags --unshallow origin "$(git rev-parse HEAD)" "+refs/heads/$BASE:refs/remotes/origin/$BASE"
        fi
    - name: Run the benchmarks
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        RUN: ${{ inputs.run }}
        PERFSIFT_SIDE: head
        PERFSIFT_REGEX: .
      run: sh -c "$RUN"
    - uses: actions/cache/restore@v4
      with:
        path: ${{ runner.temp }}/perfsift/store
        key: perfsift-${{ inputs.suite }}-${{ runner.os }}-${{ github.run_id }}-${{ github.run_attempt }}
        restore-keys: perfsift-${{ inputs.suite }}-${{ runner.os }}-
    - name: Compare with the base branch
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        BASE: ${{ github.base_ref || github.event.repository.default_branch }}
        IS_BASE: ${{ !github.base_ref && github.ref_name == github.event.repository.default_branch }}
        RUN: ${{ inputs.run }}
        RESULTS: ${{ inputs.results }}
        SUITE: ${{ inputs.suite }}
        FLAGS: ${{ inputs.flags }}
      run: |
        if [ "$IS_BASE" = true ]; then
          words=(add)
        else
          words=(compare --rerun "$RUN" --fail-on-regression --allow-missing-baseline)
        fi
        read -r -a flags <<< "${FLAGS//$'\n'/ }"
        "$RUNNER_TEMP/perfsift/venv/bin/perfsift" results "${words[@]}" "$RESULTS" --suite "$SUITE" --base "$BASE" \
          --repo . --config "$RUNNER_TEMP/perfsift/pipeline.yaml" --summary "$GITHUB_STEP_SUMMARY" "${flags[@]}"
    - uses: actions/cache/save@v4
      if: ${{ !github.base_ref && github.ref_name == github.event.repository.default_branch }}
      with:
        path: ${{ runner.temp }}/perfsift/store
        key: perfsift-${{ inputs.suite }}-${{ runner.os }}-${{ github.run_id }}-${{ github.run_attempt }}
