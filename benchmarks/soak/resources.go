//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// allowances say how far above its starting level each resource may end.
var allowances = []struct {
	name  string
	extra int64
}{
	{"goroutines", 8},
	{"descriptors", 8},
	{"heap KiB", 8 << 10},
	{"resident KiB", 48 << 10}, // Go returns freed memory over minutes
	{"stored KiB", 256},        // spool, storage pool and work in progress
	{"records KiB", 12 << 10},  // the databases keep history, and their logs keep their size
}

// levels holds the lowest reading of each resource, by process and resource.
type levels map[[2]string]int64

// watch takes a reading every second, until done or until its time is up.
func (s *site) watch(ctx context.Context, limit time.Duration, done func(levels) bool) (levels, error) {
	lowest := levels{}
	for end := time.Now().Add(limit); pause(ctx, time.Second); {
		for _, p := range s.processes {
			reading, err := p.measure(ctx)
			if err != nil {
				return nil, fmt.Errorf("measuring %s: %w", p.name, err)
			}
			for resource, value := range reading {
				if old, ok := lowest[[2]string{p.name, resource}]; !ok || value < old {
					lowest[[2]string{p.name, resource}] = value
				}
			}
		}
		if done(lowest) || time.Now().After(end) {
			return lowest, nil
		}
	}
	return nil, ctx.Err()
}

// baseline is taken before the first file, once every process has had time to start.
func (s *site) baseline(ctx context.Context) (levels, error) {
	pause(ctx, 5*time.Second)
	return s.watch(ctx, 3*time.Second, func(levels) bool { return false })
}

func (s *site) settle(ctx context.Context, before levels) error {
	log.Print("all delivered; waiting for resources to settle")
	leaks := func(after levels) (errs []error) {
		for _, p := range s.processes {
			for _, a := range allowances {
				if key := [2]string{p.name, a.name}; after[key] > before[key]+a.extra {
					errs = append(errs, fmt.Errorf("%s: %s rose from %d to %d", p.name, a.name, before[key], after[key]))
				}
			}
		}
		return errs
	}
	after, err := s.watch(ctx, *patience, func(l levels) bool { return len(leaks(l)) == 0 })
	if err != nil {
		return err
	}
	for _, p := range s.processes {
		var cells []string
		for _, a := range allowances {
			if value, ok := after[[2]string{p.name, a.name}]; ok {
				cells = append(cells, fmt.Sprintf("%s %d -> %d", a.name, before[[2]string{p.name, a.name}], value))
			}
		}
		log.Printf("%-9s %s", p.name, strings.Join(cells, ", "))
	}
	s.ledger.audit(ctx)
	return errors.Join(append(leaks(after), s.faults.err())...)
}

func (p *process) measure(ctx context.Context) (map[string]int64, error) {
	proc := fmt.Sprint("/proc/", p.pid())
	descriptors, fdErr := os.ReadDir(proc + "/fd")
	statm, statErr := os.ReadFile(proc + "/statm")
	var total, resident int64
	_, scanErr := fmt.Sscan(string(statm), &total, &resident)
	if err := errors.Join(fdErr, statErr, scanErr); err != nil {
		return nil, err
	}
	reading := map[string]int64{"descriptors": int64(len(descriptors)), "resident KiB": resident * int64(os.Getpagesize()) >> 10}
	reading["stored KiB"], reading["records KiB"] = diskUse(p.dir)
	if p.metrics == "" {
		return reading, nil
	}
	values, err := scrape(ctx, p.metrics)
	if err == nil && values["go_goroutines"] == 0 {
		err = errors.New("its metrics lack go_goroutines")
	}
	reading["goroutines"], reading["heap KiB"] = int64(values["go_goroutines"]), int64(values["go_memstats_heap_alloc_bytes"])>>10
	return reading, err
}

func diskUse(dir string) (stored, records int64) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return nil // files come and go
		}
		if info, err := entry.Info(); err == nil && strings.Contains(filepath.Ext(path), ".db") {
			records += info.Size()
		} else if err == nil {
			stored += info.Size()
		}
		return nil
	})
	return stored >> 10, records >> 10
}

func scrape(ctx context.Context, url string) (map[string]float64, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+operatorToken)
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	values := map[string]float64{}
	lines := bufio.NewScanner(resp.Body)
	for lines.Scan() {
		var name string
		var value float64
		if _, err := fmt.Sscan(lines.Text(), &name, &value); err == nil {
			values[name] = value
		}
	}
	return values, lines.Err()
}
