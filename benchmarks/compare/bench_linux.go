package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/internal/units"
)

const (
	scaleFactor   = 10
	smallFileSize = 4096
)

type bench struct {
	options

	tools   []tool
	scratch string
}

func (b *bench) loadFor(ctx context.Context, r *row) (l load, err error) {
	if !r.tree {
		return b.makeFile(cmp.Or(r.FileSize, int64(b.size)))
	}
	l, err = b.copyTree(ctx)
	r.Files, r.FileSize = l.files, l.bytes
	return l, err
}

// copyTree puts a real tree beside the copies, so that no tool is the first to read it from a disk.
func (b *bench) copyTree(ctx context.Context) (load, error) {
	l, source := load{path: filepath.Join(b.scratch, "in", "src")}, b.tree
	if source == "" {
		root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
		if err != nil {
			return l, fmt.Errorf("find Go's source, or name a folder with -tree: %w", err)
		}
		source = filepath.Join(strings.TrimSpace(string(root)), "src")
	}
	if err := errors.Join(os.RemoveAll(l.path), os.CopyFS(l.path, os.DirFS(source))); err != nil {
		return l, err
	}
	err := filepath.Walk(l.path, func(_ string, info os.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			l.files, l.bytes = l.files+1, l.bytes+info.Size()
		}
		return err
	})
	return l, err
}

func (b *bench) makeFile(size int64) (load, error) {
	l := load{filepath.Join(b.scratch, "in", "payload.bin"), 1, size}
	return l, payload.Write(l.path, size, 0)
}

func (b *bench) makeTree(files int) (load, error) {
	l := load{filepath.Join(b.scratch, "in", "tree"), files, int64(files) * smallFileSize}
	for i := range files {
		if err := payload.Write(filepath.Join(l.path, fmt.Sprint(i/100), fmt.Sprint(i)), smallFileSize, uint64(i)); err != nil {
			return l, err
		}
	}
	return l, nil
}

// measureRow lets the tools take turns, so that a slow spell of the machine
// falls on all of them.
func (b *bench) measureRow(ctx context.Context, r row, l load) ([]series, error) {
	var trials []trial
	var all []series
	for _, tool := range b.tools {
		if !tool.runsIn(r) {
			continue
		}
		t := trial{bench: b, row: r, load: l, tool: tool}
		if err := t.chooseSetting(ctx); err != nil {
			return nil, err
		}
		trials, all = append(trials, t), append(all, series{Name: tool.name, Title: tool.title, Kind: tool.kind, Settings: t.setting})
	}
	for n := range b.runs {
		for i, t := range trials {
			s, err := t.logged(ctx, fmt.Sprintf("run %d", n+1))
			if err != nil {
				return nil, err
			}
			all[i].Runs = append(all[i].Runs, s)
		}
	}
	return all, nil
}

// chooseSetting tries each of the tool's settings, and a promising one again, so
// that luck does not pick one that mostly fails. The trials do not count as
// runs. If none delivers, the last, which is the gentlest, is measured.
func (t *trial) chooseSetting(ctx context.Context) error {
	if t.tool.settings == nil {
		return nil
	}
	settings := t.tool.settings(t)
	best, top := settings[len(settings)-1], 0.0
	for i := 0; i < len(settings) && len(settings) > 1; i++ {
		t.setting = settings[i]
		slower := math.Inf(1)
		for try := 0; try < 2 && slower > top; try++ {
			s, err := t.logged(ctx, "trial of "+t.setting)
			if err != nil {
				return err
			}
			slower = min(slower, s.Goodput)
		}
		if slower > top {
			best, top = t.setting, slower
		}
	}
	t.setting = best
	return nil
}

func (t trial) logged(ctx context.Context, what string) (sample, error) {
	s, err := t.run(ctx)
	switch prefix := fmt.Sprintf("%v, %s, %s:", t.row, t.tool.title, what); {
	case err != nil:
	case s.Failure != "":
		log.Printf("%s failed: %q", prefix, s.Failure)
	default:
		log.Printf("%s %.1f MB/s in %.3f s, %.3f wire bytes a file byte", prefix, s.Goodput, s.Seconds, s.WirePerByte)
	}
	return s, err
}

// measureScaling sends to one receiver, with no loss.
func (b *bench) measureScaling(ctx context.Context) (all []series, err error) {
	ours := &bench{options: b.options, tools: allTools[:1], scratch: b.scratch}
	for _, makeLoad := range []func() (load, error){
		func() (load, error) { return b.makeFile(int64(b.size)) },
		func() (load, error) { return b.makeFile(int64(b.size) * scaleFactor) },
		func() (load, error) { return b.makeTree(b.files) },
		func() (load, error) { return b.makeTree(b.files * scaleFactor) },
	} {
		l, err := makeLoad()
		if err != nil {
			return nil, err
		}
		measured, err := ours.measureRow(ctx, row{Receivers: 1}, l)
		if err != nil {
			return nil, err
		}
		measured[0].Title = fmt.Sprintf("%d × %s", l.files, units.FormatSize(l.bytes/int64(l.files)))
		all = append(all, measured[0])
		if err := os.RemoveAll(l.path); err != nil {
			return nil, err
		}
	}
	return all, nil
}
