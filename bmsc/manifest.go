package bmsc

import (
	"context"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.com/flutecast/bmsc/internal/manifest"
	"example.com/flutecast/ingest"
	"example.com/flutecast/xmb"
)

const manifestInterval = 2 * time.Second

// manifestWatch is the goroutine that keeps a session's list equal to its manifest.
type manifestWatch struct {
	stop  context.CancelFunc
	fault string
}

// badManifest is a manifest that was fetched but cannot be used.
type badManifest struct{ error }

// openManifests gives manifests a folder of their own to pass through. A full spool
// must not keep out the manifest that would empty it. Their size and the number
// of downloads bound the folder.
func (s *Server) openManifests() error {
	spool, err := ingest.OpenSpool(filepath.Join(s.cfg.Dir, "manifests"), 0)
	if err != nil {
		return err
	}
	s.manifests = &ingest.Fetcher{Spool: spool, Client: s.cfg.HTTPClient}
	return spool.Sweep(func(string) bool { return false })
}

// awaitsManifest holds back a session's start, but does not stop one that is active.
func (n *session) awaitsManifest() bool {
	address := filesOf(n.record.Settings).ManifestURL
	return address != "" && address != n.record.ManifestSeen && n.record.State != xmb.StateActive
}

// watchManifest starts afresh, so each change to a session has the manifest read at once.
func (n *session) watchManifest(address string) {
	if n.manifest.stop != nil {
		n.manifest.stop()
	}
	n.manifest = manifestWatch{}
	if address == "" {
		return
	}
	ctx, cancel := context.WithCancel(n.ctx)
	n.manifest.stop = cancel
	n.workers.Go(func() {
		defer cancel()
		var known ingest.Version
		var current []xmb.File
		var warned string
		for ctx.Err() == nil {
			list, err := n.readManifest(ctx, address, &known, &warned)
			_ = n.locked(func() error { // fails only once ctx has ended
				if refusal, ok := errors.AsType[*xmb.Error](n.checkClashes("FileList", list, n.period.Load())); ok {
					err, known = badManifest{errors.New(refusal.Message)}, ingest.Version{} // the other file may go
				}
				switch {
				case ctx.Err() != nil:
				case n.over(time.Now()):
					cancel()
				case err != nil:
					n.manifestFailed(address, err)
				case list != nil && (current == nil || !slices.Equal(list, current)):
					current = list
					n.followManifest(address, list)
					fallthrough
				default:
					n.manifest.fault = ""
				}
				return nil
			})
			select {
			case <-time.After(manifestInterval):
			case <-ctx.Done():
			}
		}
	})
}

// readManifest returns a nil list if the manifest is the known version. It is called without mu.
func (n *session) readManifest(ctx context.Context, address string, known *ingest.Version, warned *string) ([]xmb.File, error) {
	s := n.server
	result, err := n.fetch(ctx, s.manifests, ingest.Request{URL: address, Known: *known, MaxSize: manifest.MaxBytes})
	if err != nil || result.NotModified {
		return nil, err
	}
	b, err := os.ReadFile(result.File.Path)
	if err = errors.Join(err, s.manifests.Spool.Remove(result.File.Name)); err != nil {
		return nil, err
	}
	base, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	list, ignored, err := manifest.Parse(b, base)
	if err != nil {
		return nil, badManifest{err}
	}
	if refusal, ok := errors.AsType[*xmb.Error](s.checkList("FileList", list)); ok {
		return nil, badManifest{errors.New(manifest.Reword(refusal.Message))}
	}
	if warnings := strings.Join(ignored, " | "); warnings != *warned {
		if *warned = warnings; warnings != "" {
			s.cfg.Logger.Warn("manifest has unknown keys", "provider", n.provider, "session", n.id, "warnings", warnings)
		}
	}
	// Last-Modified would hide a change within the same second, so only an ETag is trusted.
	*known = ingest.Version{ETag: result.Version.ETag}
	return list, nil
}

func (n *session) followManifest(address string, list []xmb.File) {
	n.setList(list)
	n.schedulePulls()
	if n.record.ManifestSeen != address {
		n.record.ManifestSeen = address
		n.server.store.UpdateSession(n.record)
		n.signal()
	}
}

// manifestFailed leaves the list as it was.
func (n *session) manifestFailed(address string, cause error) {
	if n.manifest.fault == cause.Error() {
		return
	}
	n.manifest.fault = cause.Error()
	n.counters.IngestErrors++
	n.complain("the manifest cannot be used: %v", cause)
	if _, bad := errors.AsType[badManifest](cause); bad {
		n.notify(xmb.ClassCritical, xmb.SessionBadlyConfigured, map[string]string{
			"bad-or-missing-parameters": "file-delivery-manifest-url", "x-error": cause.Error(),
		})
		return
	}
	information := fetchError(cause)
	information["file-url"] = address
	n.notify(xmb.ClassSession, xmb.FileFetchError, information)
}
