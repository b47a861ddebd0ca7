# Copy to .github/workflows/, and put in your own deploy commands. It deploys a canary, waits for perfsift's verdict, and
# then rolls the release out or withdraws it. The runner needs only to reach the server.
#
# Set the repository variable PERFSIFT_SERVER to the server's address, and the secret PERFSIFT_READ_TOKEN.
name: Release

on:
  push:
    branches: [main]

concurrency: release

permissions:
  contents: read

jobs:
  release:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - name: Deploy a canary
        run: ./deploy canary "$GITHUB_SHA"

      - name: Wait for the verdict
        id: check
        env:
          SERVER: ${{ vars.PERFSIFT_SERVER }}
          TOKEN: ${{ secrets.PERFSIFT_READ_TOKEN }}
          SERVICE: shop
          MINUTES: 30
        run: |
          query="service=$SERVICE&revision=$GITHUB_SHA"
          while :; do
            check=$(curl --silent --show-error --fail --retry 5 --retry-connrefused --max-time 30 \
              --header "Authorization: Bearer $TOKEN" "$SERVER/api/v1/check?$query")
            verdict=$(jq -r .verdict <<< "$check")
            if [ "$verdict" != undecided ] || [ "$SECONDS" -ge $((60 * MINUTES)) ]; then break; fi
            sleep 30
          done
          jq '{verdict, reason, slower: [.differences[] | select(.kind == "slower")
            | {subroutine, cost, cause: .causes[0].title}]}' <<< "$check"
          echo "[$SERVICE is $verdict]($SERVER/release?$query)" >> "$GITHUB_STEP_SUMMARY"
          [ "$verdict" = fine ] # to let an undecided release through as well: != slower

      - name: Roll it out
        run: ./deploy all "$GITHUB_SHA"
      - name: Withdraw the canary
        if: failure() && steps.check.outcome == 'failure'
        run: ./deploy withdraw
