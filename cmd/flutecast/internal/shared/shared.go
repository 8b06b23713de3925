// Package shared reaches the state that servers share, a PostgreSQL database and a
// bucket, and moves a single server's data folder there.
package shared

import (
	"context"
	"fmt"
	"os"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
)

const reachWithin = 2 * time.Second

// State is a database and the bucket that goes with it.
type State struct {
	Cluster *database.Cluster
	Bucket  *bucket.Bucket
	owner   string // the ID of the database that the bucket names
}

// Open checks that both can be used, and that neither belongs to another. It leaves
// both as they were. Its errors hold no secret.
func Open(ctx context.Context, cfg config.Config) (*State, error) {
	b, err := bucket.Open(cfg.Bucket())
	if err != nil {
		return nil, err
	}
	s := &State{Bucket: b}
	if err := s.connect(ctx, string(cfg.Database)); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// connect reads in an order that holds while another server joins: that one
// gives the database its ID, then names it in the bucket, and then uses it.
func (s *State) connect(ctx context.Context, url string) (err error) {
	if err := s.Bucket.Check(ctx); err != nil {
		return err
	}
	if s.owner, err = s.Bucket.Owner(ctx); err != nil {
		return err
	}
	if s.Cluster, err = database.Connect(ctx, url, s.Bucket.String()); err != nil {
		return err
	}
	if s.owner == "" && s.Cluster.Used() {
		if s.owner, err = s.Bucket.Owner(ctx); err != nil {
			return err
		}
		if s.owner == "" {
			return fmt.Errorf("database %v belongs to another bucket of the same name, or %v has been emptied: check AWS_ENDPOINT_URL, or restore the bucket; "+
				"to go on without its files, store the text %s as %[2]v/owner", s.Cluster, s.Bucket, s.Cluster.ID())
		}
	}
	if s.owner != "" && s.owner != s.Cluster.ID() { // its collector would delete the other's files
		return fmt.Errorf("the storage %v belongs to another database than %v: name that database, restore it, or choose another prefix", s.Bucket, s.Cluster)
	}
	return nil
}

// Join ties a new database and a new bucket to each other, for good.
func (s *State) Join(ctx context.Context) error {
	if err := s.Cluster.Join(ctx); err != nil || s.owner != "" {
		return err
	}
	return s.Bucket.SetOwner(ctx, s.Cluster.ID())
}

// Reach fails if the bucket does not answer soon, or no longer names the database.
func (s *State) Reach(ctx context.Context) error {
	owner, err := s.Bucket.OwnerWithin(ctx, reachWithin)
	if err == nil && owner != s.Cluster.ID() {
		return fmt.Errorf("the storage %v no longer names this database", s.Bucket)
	}
	return err
}

// Close hangs up.
func (s *State) Close() {
	if s.Cluster != nil {
		s.Cluster.Close()
	}
	s.Bucket.Close()
}

// CheckCache refuses a folder that holds a single server's state, whose files a cache would delete.
func CheckCache(dir string) error {
	for _, schema := range database.Schemas() {
		path := schema.PathIn(dir)
		if _, err := os.Stat(path); err == nil && dir != "" {
			return fmt.Errorf("%s is a SQLite database, and with --database the data folder is only a cache: "+
				"copy its state with \"flutecast migrate\" if you have not yet, and give --data an empty folder", path)
		}
	}
	return nil
}
