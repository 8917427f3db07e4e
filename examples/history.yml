# Keep and publish the history of main. Copy this to .github/workflows/; docs/history.md explains it.
name: history

on:
  push:
    branches: [main]

# One run at a time, since each builds on the results of the last.
concurrency: history

permissions:
  contents: write

jobs:
  history:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          # A commit takes turns with an earlier one, which has to be there.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          # The version is part of the history's name.
          python-version: "3.11"
      - name: Install negfbench
        run: pip install '.[asv]'
      - name: Fetch the results so far
        run: |
          git worktree add --detach ../history
          git -C ../history switch history || git -C ../history switch --orphan history
          mkdir -p ../history/results .asv
          ln -s "$(realpath ../history/results)" .asv/results
      - name: Time this commit
        run: |
          negfbench history --narrow --machine ci --out ../history/index.html > ../answer.txt
          sed 's/^/    /' ../answer.txt >> "$GITHUB_STEP_SUMMARY"
      - name: Keep and publish the results
        run: |
          cd ../history
          git add --all
          git -c user.name=history -c user.email=history@example.invalid commit --message "Time $GITHUB_SHA"
          git push origin history
