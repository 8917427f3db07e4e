# Keep and publish the history of main. Copy this to .github/workflows/; docs/history.md explains it.
name: history

on:
  push:
    branches: [main]

# One run at a time, since each builds on the results of the last.
concurrency: history

permissions:
  contents: write
  pages: write
  id-token: write

jobs:
  history:
    runs-on: ubuntu-latest
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - uses: actions/checkout@v6
        with:
          # A commit takes turns with an earlier one, which has to be there.
          fetch-depth: 0
          submodules: recursive
      - uses: actions/setup-python@v6
        with:
          # The version is part of the history's name.
          python-version: "3.11"
      - name: Install negfbench
        run: pip install '.[asv,profile]'
      - name: Fetch the results so far
        # RUNNER_TEMP is emptied for each job. A runner of your own keeps the clone, which remembers the last worktree.
        run: |
          git worktree prune
          git worktree add --detach "$RUNNER_TEMP/history"
          git -C "$RUNNER_TEMP/history" branch --delete --force history 2>/dev/null || true
          git -C "$RUNNER_TEMP/history" switch history || git -C "$RUNNER_TEMP/history" switch --orphan history
          mkdir -p "$RUNNER_TEMP/history/results" "$RUNNER_TEMP/site" .asv
          ln -sfn "$RUNNER_TEMP/history/results" .asv/results
      - name: Time this commit
        run: negfbench history --narrow --machine ci --out "$RUNNER_TEMP/site/index.html" --markdown >> "$GITHUB_STEP_SUMMARY"
      - name: Keep the results
        run: |
          cd "$RUNNER_TEMP/history"
          git add --all
          git -c user.name=history -c user.email=history@example.invalid commit --allow-empty --message "Time $GITHUB_SHA"
          git push origin history
      # A push with the workflow's own token builds no Pages site, so the page is deployed here.
      - uses: actions/upload-pages-artifact@v5
        with:
          path: ${{ runner.temp }}/site
      - id: deployment
        uses: actions/deploy-pages@v5
