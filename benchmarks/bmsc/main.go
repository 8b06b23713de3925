// Command bmsc measures the BM-SC of a built flutecast binary, on loopback.
//
//	go build -o flutecast ./cmd/flutecast
//	go run ./benchmarks/bmsc -binary ./flutecast crash priority sessions push path
//
// It prints each figure beside its target, and exits with 1 if one is missed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/internal/units"
)

// bench is what the scenarios share.
type bench struct {
	binary, dir     string
	seed            uint64
	kills, sessions int
	pushSize        units.Size
	pathSize        units.Size
	missed          bool
}

var scenarios = map[string]func(*bench, context.Context) error{
	"crash":    (*bench).crash,
	"priority": (*bench).priority,
	"sessions": (*bench).manySessions,
	"push":     (*bench).push,
	"path":     (*bench).path,
}

func main() {
	b := &bench{pushSize: 4 << 30, pathSize: 512 << 20}
	flag.StringVar(&b.binary, "binary", "flutecast", "the built command")
	flag.StringVar(&b.dir, "dir", os.TempDir(), "where to put the server's data")
	flag.Uint64Var(&b.seed, "seed", 1, "for file contents and the moments of the kills")
	flag.IntVar(&b.kills, "kills", 50, "crash: how often to kill the server")
	flag.IntVar(&b.sessions, "sessions", 200, "sessions: how many")
	flag.Var(&b.pushSize, "push-size", "push: the file's size")
	flag.Var(&b.pathSize, "path-size", "path: the file's size")
	flag.Parse()
	if err := b.run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bmsc:", err)
		os.Exit(1)
	}
}

func (b *bench) run(names []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if len(names) == 0 {
		return errors.New("name some of the scenarios crash, priority, sessions, push and path")
	}
	fmt.Println(usage.Machine())
	parent := b.dir
	for _, name := range names {
		scenario := scenarios[name]
		if scenario == nil {
			return fmt.Errorf("there is no scenario %q", name)
		}
		fmt.Printf("\n%s\n", name)
		var err error
		if b.dir, err = payload.Scratch(parent, 0); err != nil {
			return err
		}
		if err := errors.Join(scenario(b, ctx), os.RemoveAll(b.dir)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	if b.missed {
		return errors.New("a target was missed")
	}
	return nil
}

// judge prints a figure that has a target.
func (b *bench) judge(met bool, format string, args ...any) {
	verdict := "ok    "
	if !met {
		verdict, b.missed = "MISSED", true
	}
	fmt.Printf("  %s %s\n", verdict, fmt.Sprintf(format, args...))
}

func note(format string, args ...any) { fmt.Printf("         "+format+"\n", args...) }
