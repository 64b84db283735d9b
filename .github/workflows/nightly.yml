# Each shard is a machine of its own. They begin with the seeds of all earlier nights, and the last job
# merges what they found. It fails on a finding, or if a shard did not finish.
name: nightly

on:
  schedule:
    - cron: "17 1 * * *"
  workflow_dispatch:
    inputs:
      duration:
        description: How long each shard searches
        default: 3h

permissions:
  contents: read

concurrency: nightly

jobs:
  build:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install 1.95 --profile minimal
      - run: cargo +1.95 install --locked --path . --root dist
      - uses: actions/upload-artifact@v6
        with:
          name: themis
          path: dist/bin/themis
          retention-days: 1

  fuzz:
    needs: build
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        target: [glusterfs, cephfs, hdfs]
        shard: [1, 2]
    env:
      TARGET: ${{ matrix.target }}
      SHARD: ${{ matrix.shard }}
      DURATION: ${{ inputs.duration || '3h' }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v7
        with:
          name: themis
      - uses: actions/cache/restore@v5
        with:
          path: night/corpus
          key: corpus-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: corpus-
      - run: scripts/setup.sh --no-images
      - name: Fuzz
        # GitHub ends a job after 6 hours, and would upload nothing. A finding is for the last job to tell.
        run: |
          chmod +x themis
          timeout --preserve-status 330m ./themis fuzz --target "$TARGET" --duration "$DURATION" --jobs auto \
            --seed $((GITHUB_RUN_NUMBER * 100 + SHARD)) \
            --corpus "night/corpus/$TARGET" --out "night/runs/$TARGET-$SHARD" || [ $? -eq 1 ]
      - uses: actions/upload-artifact@v6
        if: ${{ !cancelled() }}
        with:
          name: shard-${{ matrix.target }}-${{ matrix.shard }}
          # Only the corpus that this shard has pruned.
          path: |
            night/runs
            night/corpus/${{ matrix.target }}
          overwrite: true

  report:
    needs: [build, fuzz]
    if: ${{ !cancelled() && needs.build.result == 'success' }}
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: themis
      # A seed is named after its content, so the shards' corpora merge by being copied.
      - uses: actions/download-artifact@v7
        with:
          pattern: shard-*
          path: night
          merge-multiple: true
      - uses: actions/cache/save@v5
        with:
          path: night/corpus
          key: corpus-${{ github.run_id }}-${{ github.run_attempt }}
      - name: Report
        env:
          SHARDS: ${{ needs.fuzz.result }}
        run: |
          chmod +x themis
          status=0
          ./themis report night/runs --out report --check || status=$?
          cat report/summary.md >> "$GITHUB_STEP_SUMMARY"
          if [ "$SHARDS" != success ]; then
            echo "**Some shard failed, and is missing here if it never started.**" >> "$GITHUB_STEP_SUMMARY"
            status=3
          fi
          exit $status
      - uses: actions/upload-artifact@v6
        if: ${{ !cancelled() }}
        with:
          name: report
          path: report
          overwrite: true
