package main

import (
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/spf13/cobra"

	"example.com/flutecast/receiver"
)

// maxWaitingRuns is how far --exec may fall behind before reception waits for it.
const maxWaitingRuns = 1 << 14

// programs runs --exec for each new file, one at a time and in their order.
type programs struct {
	files  chan receiver.Result
	failed chan int
}

func startPrograms(cmd *cobra.Command, program string, log *slog.Logger) *programs {
	if program == "" {
		return nil
	}
	p := &programs{files: make(chan receiver.Result, maxWaitingRuns), failed: make(chan int)}
	go func() {
		failed := 0
		for res := range p.files {
			if err := runProgram(cmd, program, res); err != nil {
				log.Error("--exec failed", "path", res.Path, "error", err)
				failed++
			}
		}
		p.failed <- failed
	}()
	return p
}

func runProgram(cmd *cobra.Command, program string, res receiver.Result) error {
	path, err := filepath.Abs(res.Path) // so that no name can pass for an option
	if err != nil {
		return err
	}
	run := exec.Command(program, path)
	run.Env = append(os.Environ(), "FLUTECAST_LOCATION="+res.Location, "FLUTECAST_STATUS="+string(res.Status))
	run.Stdout, run.Stderr = cmd.ErrOrStderr(), cmd.ErrOrStderr() // standard output is for results
	return run.Run()
}

func (p *programs) add(res receiver.Result) {
	if p != nil && res.Status.Delivered() && res.Status != receiver.Unchanged {
		p.files <- res
	}
}

// wait lets the runs that are due finish.
func (p *programs) wait() error {
	if p == nil {
		return nil
	}
	close(p.files)
	if failed := <-p.failed; failed > 0 {
		return fmt.Errorf("--exec failed for %d files", failed)
	}
	return nil
}
