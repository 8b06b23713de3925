package inspect

import (
	"cmp"
	"context"
	"io"
	"os"

	"example.com/flutecast/receiver"
)

// Verify is Scan, but it also rebuilds the files, in a temporary folder, as a
// receiver with cfg would. Only that shows a wrong digest, an unknown
// Reed-Solomon dialect or a location that leads nowhere.
func Verify(ctx context.Context, r io.Reader, cfg receiver.Config) (report *Report, err error) {
	if cfg.Dir, err = os.MkdirTemp("", "flutecast-inspect-"); err != nil {
		return nil, err
	}
	defer os.RemoveAll(cfg.Dir)
	results := map[string][]receiver.Result{} // by location
	cfg.NoRepair, cfg.Overwrite = true, true
	cfg.OnFile = func(res receiver.Result) { results[res.Location] = append(results[res.Location], res) }
	rebuilder, err := receiver.New(cfg)
	if err != nil {
		return nil, err
	}
	defer rebuilder.Close()

	// One pass feeds both, so that the capture may be a pipe.
	copied, copier := io.Pipe()
	replayed := make(chan error)
	go func() {
		err := rebuilder.Replay(ctx, copied)
		_, _ = io.Copy(io.Discard, copied) // Scan must not block
		replayed <- err
	}()
	report, err = Scan(ctx, io.TeeReader(r, copier))
	copier.Close()
	// A damaged capture stops both at the same place, and Scan has made that a warning.
	if replayErr := <-replayed; err != nil || replayErr != nil && len(report.Warnings) == 0 {
		return nil, cmp.Or(err, replayErr)
	}
	for _, s := range report.Sessions {
		for _, f := range s.Files {
			f.apply(s.TSI, results[f.Location])
		}
	}
	return report, nil
}

// apply takes the receiver's outcome, unless counting has the better explanation.
func (f *File) apply(tsi uint64, results []receiver.Result) {
	if f.Status != Complete {
		return
	}
	for _, res := range results {
		if res.TSI != tsi || res.TOI != f.TOI {
			continue
		}
		if f.Status, f.Reason = string(res.Status), ""; res.Status == receiver.Unchanged {
			f.Status = string(receiver.Verified) // the same content came before
		}
		if res.Status.Delivered() {
			return
		}
		if f.Reason = f.Status; res.Err != nil {
			f.Reason = res.Err.Error()
		}
	}
}
