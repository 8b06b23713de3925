package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver"
)

// maxRemembered bounds the sets below, in a receiver that runs for good.
const maxRemembered = 1 << 20

// outcomes prints the results of recv, and decides its exit status.
type outcomes struct {
	*printer
	want    int
	reached func(last bool) // last is set when the file that was wanted last has just come

	delivered int
	counted   map[uint64]struct{} // versions, so that a file sent twice counts once
	missing   map[uint64]struct{} // locations that were not delivered, then or since
	trees     treeOutcomes
}

func newOutcomes(p *printer, want int, reached func(last bool)) *outcomes {
	return &outcomes{printer: p, want: want, reached: reached, counted: map[uint64]struct{}{}, missing: map[uint64]struct{}{}, trees: treeOutcomes{}}
}

func (o *outcomes) add(res receiver.Result) {
	name := cmp.Or(res.Path, res.Location, fmt.Sprintf("TOI %d of session %d", res.TOI, res.TSI))
	o.show(res, cmp.Or(res.Path, when(o.watched, progress.FileName(res.Location)), name))
	key := xxhash.Sum64String(cmp.Or(res.Location, name))
	if !res.Status.Delivered() {
		if len(o.missing) < maxRemembered {
			o.missing[key] = struct{}{}
		}
		return
	}
	delete(o.missing, key)
	if o.delivered++; o.want == 0 {
		return
	}
	if res.Digest == "" && res.Status == receiver.Unverified {
		key += uint64(o.delivered)
	}
	if o.counted[key^xxhash.Sum64String(res.Digest)] = struct{}{}; len(o.counted) >= o.want {
		o.reached(len(o.counted) == o.want)
	}
}

func (o *outcomes) show(res receiver.Result, name string) {
	line := struct {
		Location         string          `json:"location"`
		Path             string          `json:"path"`
		Size             int64           `json:"size"`
		Status           receiver.Status `json:"status"`
		Digest           string          `json:"digest,omitempty"`
		TSI              uint64          `json:"tsi"`
		TOI              uint64          `json:"toi"`
		RecoveredSymbols int64           `json:"recovered_symbols"`
		RepairedBytes    int64           `json:"repaired_bytes"`
		Seconds          float64         `json:"seconds"`
		Error            string          `json:"error,omitempty"`
	}{res.Location, res.Path, res.Size, res.Status, res.Digest, res.TSI, res.TOI, res.RecoveredSymbols, res.RepairedBytes, res.Elapsed.Seconds(), ""}
	if res.Err != nil {
		line.Error = res.Err.Error()
		o.failure(line, fmt.Sprintf("%s  %s: %v", res.Status, name, res.Err))
		return
	}
	facts := []string{units.FormatSize(res.Size)}
	if res.RecoveredSymbols > 0 {
		facts = append(facts, progress.Count(int(res.RecoveredSymbols), "symbol")+" by FEC")
	}
	if res.RepairedBytes > 0 {
		facts = append(facts, units.FormatSize(res.RepairedBytes)+" by unicast")
	}
	o.result(line, fmt.Sprintf("%s  %s  %s", res.Status, name, strings.Join(facts, ", ")))
}

// verdict is nil if recv did what was asked. cause is what ended it, if not the end of a capture.
func (o *outcomes) verdict(cause error, replayed bool, stats receiver.Stats) error {
	timedOut := errors.Is(cause, errTimedOut)
	var err error
	switch {
	case cause != nil && !timedOut && !errors.Is(cause, errCounted) && !errors.Is(cause, context.Canceled):
		return cause
	case o.want > 0 && len(o.counted) == o.want:
		return o.trees.err()
	case o.want > 0 && len(o.counted) > o.want: // the rest of a tree was not wanted
		return nil
	case o.want > 0:
		err = fmt.Errorf("only %d of %d files arrived", len(o.counted), o.want)
	case len(o.missing) > 0:
		err = fmt.Errorf("%d of %d files are missing", len(o.missing), len(o.missing)+o.delivered)
	case o.trees.err() != nil:
		return o.trees.err()
	case replayed && cause != nil:
		return errors.New("interrupted before the end of the capture")
	case o.delivered == 0 && len(o.trees) == 0 && (timedOut || replayed):
		err = errors.New("no file arrived")
	default:
		return nil
	}
	switch {
	case o.delivered+len(o.missing) > 0:
	case stats.Packets == 0:
		err = fmt.Errorf("%w: no UDP packet came", err)
	case stats.BadFDTs > 0:
		err = fmt.Errorf("%w: %d FDTs were unreadable or expired", err, stats.BadFDTs)
	case stats.Malformed+stats.Foreign == stats.Packets:
		err = fmt.Errorf("%w: of %d packets, %d were not FLUTE and %d of other sessions", err, stats.Packets, stats.Malformed, stats.Foreign)
	}
	if timedOut {
		return fmt.Errorf("%w (%w)", err, cause)
	}
	return err
}
