package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/internal/units"
)

type options struct {
	rows, tools                string
	size                       units.Size
	runs, files                int
	scaling                    bool
	least, timeout             time.Duration
	dir, tree                  string
	binary, sendArgs, recvArgs string
	from, json, svg            string
}

func main() {
	log.SetFlags(0)
	o := options{size: 256 << 20}
	flag.StringVar(&o.rows, "rows", "shaped,tight,unshaped,tree", "`list` of receivers:loss (4:5%), links:loss (1G+200M:2%), tree/links:loss, tight/receivers, shaped, tight, unshaped and tree; empty for none")
	flag.StringVar(&o.tools, "tools", strings.Join(toolNames(), ","), "`list` of tools to run")
	flag.Var(&o.size, "size", "`size` of the file in unshaped rows")
	flag.DurationVar(&o.least, "least", 5*time.Second, "in shaped rows, send a file that fills the slowest link for this long")
	flag.IntVar(&o.runs, "runs", 5, "measured runs of each tool in each row")
	flag.BoolVar(&o.scaling, "scaling", true, "also send ten times the size, and ten times the files")
	flag.IntVar(&o.files, "files", 10000, "small files at the lower end of the scaling check")
	flag.DurationVar(&o.timeout, "timeout", time.Minute, "count a longer run as failed")
	flag.StringVar(&o.dir, "dir", "", "`folder` for the files (default /dev/shm, if it has room)")
	flag.StringVar(&o.tree, "tree", "", "`folder` that tree rows send (default Go's source)")
	flag.StringVar(&o.binary, "flutecast", "", "`program` to measure (default: build this checkout)")
	flag.StringVar(&o.sendArgs, "send-args", "", "more `flags` for flutecast send")
	flag.StringVar(&o.recvArgs, "recv-args", "", "more `flags` for flutecast recv")
	flag.StringVar(&o.json, "json", "", "write the results to this `file`")
	flag.StringVar(&o.svg, "svg", "", "draw the results in this `file`")
	flag.StringVar(&o.from, "from", "", "measure nothing, and show the results in this `file`")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o)
	stop()
	if err != nil {
		log.Fatal("compare: ", err)
	}
}

func run(ctx context.Context, o options) (err error) {
	var r results
	if o.from != "" {
		r, err = loadResults(o.from)
	} else {
		r, err = measure(ctx, o)
	}
	if len(r.Rows)+len(r.Scaling) == 0 {
		return err
	}
	r.writeMarkdown(os.Stdout) // an interrupted run still shows the rows that it finished
	if o.json != "" {
		text, jsonErr := json.MarshalIndent(r, "", "  ")
		err = errors.Join(err, jsonErr, os.WriteFile(o.json, append(text, '\n'), 0o644))
	}
	if o.svg != "" {
		err = errors.Join(err, os.WriteFile(o.svg, []byte(r.chart().SVG()), 0o644))
	}
	if n := r.ownFailures(); n > 0 && o.from == "" {
		err = errors.Join(err, fmt.Errorf("%d runs of Flutecast failed", n))
	}
	return err
}

func splitList(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
}

func measure(ctx context.Context, o options) (results, error) {
	r := results{Version: resultsVersion, Machine: usage.Machine(), Size: int64(o.size)}
	rows, err := parseRows(o.rows, o.least)
	if err != nil {
		return r, err
	}
	if o.runs < 1 || o.files < 1 || o.size < 1 || o.least <= 0 {
		return r, errors.New("-runs, -files, -size and -least must be positive")
	}
	b := &bench{options: o}
	if b.tools, r.Skipped, err = findTools(ctx, splitList(o.tools), rows); err != nil {
		return r, err
	}
	var room int64
	for _, row := range rows {
		room = max(room, int64(1+row.Receivers)*cmp.Or(row.FileSize, r.Size))
	}
	if o.scaling {
		room = max(room, (1+2*scaleFactor)*r.Size)
	}
	if b.scratch, err = payload.Scratch(o.dir, room); err != nil {
		return r, err
	}
	defer os.RemoveAll(b.scratch)
	r.Folder = filepath.Dir(b.scratch)
	if o.scaling || slices.ContainsFunc(b.tools, func(t tool) bool { return t.kind == ours }) {
		remove, err := b.findFlutecast(ctx)
		if err != nil {
			return r, err
		}
		defer remove()
	}
	for _, row := range rows {
		l, err := b.loadFor(ctx, &row)
		if err != nil {
			return r, err
		}
		if row.Tools, err = b.measureRow(ctx, row, l); err != nil {
			return r, err
		}
		r.Rows = append(r.Rows, row)
	}
	if o.scaling {
		r.Scaling, err = b.measureScaling(ctx)
	}
	return r, err
}

// findFlutecast builds this checkout unless a program was named.
func (b *bench) findFlutecast(ctx context.Context) (remove func(), err error) {
	if b.binary != "" {
		if b.binary, err = exec.LookPath(b.binary); err == nil {
			b.binary, err = filepath.Abs(b.binary) // each process runs in a folder of its own
		}
		return func() {}, err
	}
	dir, err := os.MkdirTemp("", "flutecast-compare-") // the scratch folder may forbid programs
	if err != nil {
		return nil, err
	}
	b.binary = filepath.Join(dir, "flutecast")
	remove = func() { os.RemoveAll(dir) }
	cmd := exec.CommandContext(ctx, "go", "build", "-o", b.binary, "example.com/flutecast/cmd/flutecast")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		remove()
		return nil, fmt.Errorf("build flutecast: %w\n%s", err, out)
	}
	return remove, nil
}
