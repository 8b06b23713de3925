package shared

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	_ "example.com/flutecast/bmsc" // defines its schema, as package mcdata does
	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/dirlock"
	_ "example.com/flutecast/mcdata"
)

const (
	parallelFiles = 4
	mostNamed     = 10              // damaged files in one message
	leaseWait     = 5 * time.Second // outlasts the lease of a server that has crashed
)

// Moved counts what Move has copied and checked.
type Moved struct {
	Records int   `json:"records"`
	Files   int   `json:"files"`
	Bytes   int64 `json:"bytes"`
}

// Move copies the data folder of cfg to its database and bucket, and only reads the folder.
// The records go last and all at once, so after any failure it can be run again.
func Move(ctx context.Context, cfg config.Config, log *slog.Logger) (moved Moved, err error) {
	dir := string(cfg.Data)
	release, err := dirlock.Borrow(dir)
	if errors.Is(err, dirlock.ErrLocked) {
		return moved, fmt.Errorf("%w; stop the server first", err)
	} else if err != nil {
		return moved, err
	}
	defer release()
	snapshot, err := database.TakeSnapshot(ctx, dir)
	if err != nil {
		return moved, err
	}
	defer snapshot.Close()
	state, err := Open(ctx, cfg)
	if err != nil {
		return moved, err
	}
	defer state.Close()

	for _, store := range snapshot.Stores {
		for _, f := range store.Stored {
			moved.Files, moved.Bytes = moved.Files+1, moved.Bytes+f.Size
		}
	}
	log.Info("checking the files against their records", "files", moved.Files, "bytes", moved.Bytes)
	if err := checkFiles(ctx, snapshot); err != nil {
		return moved, err
	}
	// As the active one, it keeps any server from collecting the files that have no record yet.
	term, err := state.takeTerm(ctx)
	if err != nil {
		return moved, err
	}
	defer term.Resign()
	if err := term.CheckEmpty(ctx); err != nil {
		return moved, err
	}
	log.Info("copying the files, and reading them back", "to", state.Bucket.String())
	if err := state.copyFiles(ctx, term, snapshot); err != nil {
		return moved, err
	}
	log.Info("copying the records, and reading them back", "to", state.Cluster.String())
	moved.Records, err = term.Import(ctx, snapshot)
	return moved, err
}

func (s *State) takeTerm(ctx context.Context) (*database.Term, error) {
	if err := s.Join(ctx); err != nil {
		return nil, err
	}
	s.Cluster.Persist()
	for began := time.Now(); time.Since(began) < leaseWait; time.Sleep(database.CampaignEvery) {
		if term, err := s.Cluster.Campaign(ctx); !errors.Is(err, database.ErrStandby) {
			return term, err
		}
	}
	return nil, fmt.Errorf("a server is active on database %v; stop it and its standbys first", s.Cluster)
}

func (s *State) copyFiles(ctx context.Context, term *database.Term, snapshot *database.Snapshot) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelFiles)
	for _, store := range snapshot.Stores {
		folder := s.Bucket.Sub(store.Name)
		for _, f := range store.Stored {
			group.Go(func() error {
				path := filepath.Join(store.Dir, f.Name)
				if err := errors.Join(ctx.Err(), term.Held()); err != nil {
					return err
				}
				if err := folder.Verify(ctx, f.Name, path); !errors.Is(err, bucket.ErrLost) {
					return err // nil if an earlier run has copied it
				}
				if err := folder.Put(ctx, f.Name, path); err != nil {
					return err
				}
				return folder.Verify(ctx, f.Name, path)
			})
		}
	}
	return group.Wait()
}

// checkFiles names the files that are missing or damaged.
func checkFiles(ctx context.Context, snapshot *database.Snapshot) error {
	var faults []error
	for _, store := range snapshot.Stores {
		for _, f := range store.Stored {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := checkFile(filepath.Join(store.Dir, f.Name), f); err != nil {
				faults = append(faults, fmt.Errorf("%q: %w", f.Known, err))
			}
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return fmt.Errorf("nothing was copied, as files are missing or damaged (%d); restore them, or run the server on the folder and delete them there:\n%w",
		len(faults), errors.Join(faults[:min(len(faults), mostNamed)]...))
}

func checkFile(path string, f database.File) error {
	in, err := os.Open(path)
	if err != nil {
		return err
	}
	defer in.Close()
	digest, want := sha256.New(), f.SHA256
	if want == nil {
		digest, want = md5.New(), f.MD5
	}
	size, err := io.Copy(digest, in)
	if err == nil && (size != f.Size || !bytes.Equal(digest.Sum(nil), want)) {
		err = fmt.Errorf("%s is not what was stored", path)
	}
	return err
}
