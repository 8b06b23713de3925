//go:build linux

package main

import (
	"bufio"
	"context"
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// plateaus say how far above its level in the middle of the run each resource may end:
// by a share of that level, and by an amount that allows for the work in progress.
var plateaus = []struct {
	name         string
	percent, add int64
}{
	{"goroutines", 0, 8},
	{"descriptors", 0, 8},
	{"heap goal KiB", 20, 4 << 10},
	{"resident KiB", 20, 8 << 10},
	{"records KiB", 10, 64},
}

const (
	// The databases are still filling in the middle of a shorter run.
	shortestPlateau = 6 * time.Minute
	// leftKiB is what a process may still store once every file has been withdrawn or has expired.
	leftKiB = 256
)

// levels holds the median reading of each resource, by process and resource.
type levels map[[2]string]int64

// watch takes readings from one time to another. Those that a fault prevents are left out.
func (s *site) watch(ctx context.Context, from, to time.Time) levels {
	readings := map[[2]string][]int64{}
	for pause(ctx, max(time.Until(from), 2*time.Second)) && time.Now().Before(to) {
		for _, p := range s.processes {
			if p.machine.troubledSince(time.Now()) {
				continue
			}
			reading, _ := p.measure(ctx)
			for resource, value := range reading {
				key := [2]string{p.name, resource}
				readings[key] = append(readings[key], value)
			}
		}
	}
	medians := levels{}
	for key, values := range readings {
		slices.Sort(values)
		medians[key] = values[len(values)/2]
	}
	return medians
}

// checkPlateau compares the eighth of the run that follows the kills, after a pause for warming up, with the last eighth.
func (s *site) checkPlateau(ctx context.Context) error {
	began := time.Now()
	at := func(sixteenths int) time.Time { return began.Add(*duration / 16 * time.Duration(sixteenths)) }
	middle, end := s.watch(ctx, at(9), at(11)), s.watch(ctx, at(14), at(16))
	if ctx.Err() != nil {
		return ctx.Err()
	}
	var errs []error
	for _, p := range s.processes {
		cells, err := compare(p, middle, end)
		log.Printf("%-9s %s", p.name, strings.Join(cells, ", "))
		errs = append(errs, err)
	}
	if *duration < shortestPlateau {
		log.Printf("these levels are not checked: that takes a -duration of %v", shortestPlateau)
		return nil
	}
	return errors.Join(errs...)
}

func compare(p *process, middle, end levels) (cells []string, err error) {
	for _, r := range plateaus {
		key := [2]string{p.name, r.name}
		before, early := middle[key]
		after, late := end[key]
		switch {
		case p.metrics == "" && fromMetrics(r.name):
			continue
		case !early || !late:
			err = errors.Join(err, fmt.Errorf("%s: %s could not be measured", p.name, r.name))
		case after > before+before*r.percent/100+r.add:
			err = errors.Join(err, fmt.Errorf("%s: %s rose from %d to %d", p.name, r.name, before, after))
		}
		cells = append(cells, fmt.Sprintf("%s %d -> %d", r.name, before, after))
	}
	return cells, err
}

func fromMetrics(resource string) bool {
	return resource == "goroutines" || resource == "heap goal KiB"
}

// awaitClearing waits until the spool and the storage pool are empty, the receivers have no stray work, and the server is ready.
func (s *site) awaitClearing(ctx context.Context) (err error) {
	for end := time.Now().Add(*patience); pause(ctx, time.Second); {
		code, _ := get(ctx, "/readyz", http.MethodGet, nil)
		if err = nil; code != http.StatusOK {
			err = fmt.Errorf("/readyz answers %d", code)
		}
		for _, p := range s.processes {
			kept, stray := s.ledger.unfinished(filepath.Dir(p.dir))
			if len(stray) > 0 {
				err = errors.Join(err, fmt.Errorf("%s still has work on files that it was owed, or has had: %v", p.name, stray))
			}
			if stored, _ := diskUse(p.dir); stored-kept > leftKiB {
				err = errors.Join(err, fmt.Errorf("%s still stores %d KiB", p.name, stored-kept))
			}
		}
		if err == nil || time.Now().After(end) {
			s.ledger.audit(ctx)
			return err
		}
	}
	return ctx.Err()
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
	_, reading["records KiB"] = diskUse(p.dir)
	if p.metrics == "" {
		return reading, nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	values, err := scrape(ctx, p.metrics)
	if values["go_goroutines"] != 0 {
		// The goal is twice what the last collection found alive, so it does not swing as the heap does.
		reading["goroutines"], reading["heap goal KiB"] = int64(values["go_goroutines"]), int64(values["go_memstats_next_gc_bytes"])>>10
	}
	return reading, err
}

// diskUse returns the KiB in files, and in the records of them. It leaves out the databases' logs,
// which have a fixed limit, and what a start has set aside.
func diskUse(dir string) (stored, records int64) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil // files come and go
		}
		info, err := entry.Info()
		switch name := entry.Name(); {
		case name == "unclaimed":
			return fs.SkipDir
		case err != nil, entry.IsDir(), strings.Contains(name, ".db-"):
		case filepath.Ext(name) == ".db":
			records += usedBytes(path, info.Size())
		default:
			stored += info.Size()
		}
		return nil
	})
	return stored >> 10, records >> 10
}

// usedBytes leaves out an SQLite file's free pages, which would hide growth until they are used up.
func usedBytes(path string, size int64) int64 {
	f, err := os.Open(path)
	if err != nil {
		return size
	}
	defer f.Close()
	var header [40]byte
	if _, err := io.ReadFull(f, header[:]); err != nil {
		return size
	}
	pageSize, freePages := byteorder.BigEndian.Uint16(header[16:]), byteorder.BigEndian.Uint32(header[36:])
	return size - int64(pageSize)*int64(freePages)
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
