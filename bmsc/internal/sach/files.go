package sach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
)

// The time between repeats of a file. Deletions must not crowd out the services that remain.
const (
	interval         = 2 * time.Second
	deletionInterval = 10 * time.Second
)

// onAir is what was last announced of a service.
type onAir struct {
	service announce.Service
	path    string // empty once it is withdrawn
}

func name(id int) string { return fmt.Sprintf("service-%d.multipart", id) }

func (c *Channel) location(id int) string { return c.cfg.BaseURL + "/" + name(id) + ".gzip" }

func (c *Channel) announce(ctx context.Context, id int, service announce.Service) error {
	return c.publish(ctx, id, service, c.cfg.Dir, interval)
}

// announceDeletion repeats the last announcement with a validity that has passed (L.2.4),
// even by a clock that is hours behind.
func (c *Channel) announceDeletion(ctx context.Context, id int, now time.Time) error {
	last, announced := c.onAir[id]
	if !announced {
		return nil
	}
	last.service.ValidFrom, last.service.ValidUntil = now.Add(-2*lease), now.Add(-lease)
	return c.publish(ctx, id, last.service, c.cfg.DeletionsDir, deletionInterval)
}

func (c *Channel) publish(ctx context.Context, id int, service announce.Service, dir string, every time.Duration) error {
	service.Features, service.Version = []int{announce.FeatureProfile1a}, c.cfg.Version()
	bundle, err := announce.Marshal(c.cfg.BaseURL, service)
	if err != nil {
		return err
	}
	if bundle, err = announce.Compress(bundle, name(id)); err != nil {
		return err
	}
	path := filepath.Join(dir, fmt.Sprintf("%d.gzip", service.Version))
	if err := c.add(ctx, path, c.location(id), bundle, every); err != nil {
		remove(path)
		return err
	}
	remove(c.onAir[id].path)
	c.onAir[id] = onAir{service, path}
	return nil
}

func (c *Channel) add(ctx context.Context, path, location string, content []byte, every time.Duration) error {
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)); err != nil {
		return err
	}
	file, err := c.cfg.Sender.Describe(context.WithoutCancel(ctx), path, location)
	if err != nil {
		return err
	}
	file.ContentType, file.Rounds, file.Interval = "application/x-gzip", flute.Forever, every
	_, err = c.cfg.Sender.Add(file)
	return err
}

func (c *Channel) withdraw(id int) {
	if last, announced := c.onAir[id]; announced {
		c.cfg.Sender.Remove(c.location(id))
		remove(last.path)
		c.onAir[id] = onAir{service: last.service}
	}
}

// remove leaves what it cannot remove to the next start.
func remove(path string) {
	if path != "" {
		_ = os.Remove(path)
	}
}
