// Package mcdata is a light MCData service (3GPP TS 23.282): users send files
// and short data to each other and to groups, a group's file is broadcast once
// over MBMS, and the sender learns who has it.
//
// Signalling is JSON over HTTP, not SIP; package wire has its elements. [Open]
// makes a server, which reaches a BM-SC through xMB alone. A [Client] sends and
// listens, and an [OffNetwork] does both where there is no server. The files
// server*.go, client*.go and offnetwork*.go hold these three, and their machinery
// lies in internal/server, internal/client and internal/offnet.
package mcdata

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"sync"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/server/content"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/server/httpapi"
	"example.com/flutecast/mcdata/internal/server/mbms"
	"example.com/flutecast/mcdata/internal/server/media"
	"example.com/flutecast/mcdata/internal/server/partner"
	"example.com/flutecast/mcdata/internal/server/policy"
	"example.com/flutecast/mcdata/internal/server/store"
	"example.com/flutecast/mcdata/wire"
)

// Server is the MCData server and its content server: an http.Handler for the
// paths under /mcdata/. It authenticates its own callers.
type Server struct {
	handler http.Handler
	service *core.Service
	media   *media.Plane
	policy  *policy.Reserver // nil without a policy system
	close   func() error
}

// Open starts a server on the state in c.Dir.
func Open(ctx context.Context, c Config) (*Server, error) {
	s, err := open(ctx, c)
	if err != nil {
		return nil, fmt.Errorf("mcdata: %w", err)
	}
	return s, nil
}

func open(ctx context.Context, c Config) (_ *Server, err error) {
	parts := core.Config{
		Limits:    c.limits(),
		Uploads:   content.NewShaper(c.UploadRate, cmp.Or(c.ReservedRate, c.UploadRate/2)),
		Downloads: content.NewShaper(c.DownloadRate, 0),
		Reserver:  c.Reserver,
		Partners:  partner.Link{HTTP: c.PartnerClient},
		Logger:    orDiscard(c.Logger),
	}
	users, err := c.directory()
	if err != nil {
		return nil, err
	}
	if parts.BaseURL, err = c.baseURL(); err != nil {
		return nil, err
	}
	unlock, err := dirlock.Acquire(c.Dir)
	if err != nil {
		return nil, err
	}
	records := filepath.Join(c.Dir, "mcdata.db")
	if err = database.CheckNotLost(ctx, records, c.poolDir(), parts.Logger); err == nil {
		parts.Store, parts.LastEvent, err = store.Open(ctx, records)
	}
	if err != nil {
		unlock()
		return nil, err
	}
	s := &Server{service: core.New(parts, users)}
	s.close = sync.OnceValue(func() error {
		defer unlock()
		s.service.Close()
		if s.media != nil {
			_ = s.media.Close() // its sessions ended with the service
		}
		if s.policy != nil {
			s.policy.Close()
		}
		s.service.Pool.Close()
		return parts.Store.Close()
	})
	if err := s.start(ctx, c); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// start adds the pool and the procedures that need more than signalling.
func (s *Server) start(ctx context.Context, c Config) (err error) {
	service := s.service
	service.Pool, err = content.Open(ctx, content.Config{
		Dir: c.poolDir(), Store: service.Store, Quota: cmp.Or(c.Quota, 10<<30), Expiry: service.Expiry,
		MakeRoom: status.RoomMaker(ctx), Logger: service.Logger,
	})
	if err != nil {
		return err
	}
	api := &httpapi.API{Service: service, Signer: content.NewSigner()}
	plane := media.Config{Listen: cmp.Or(c.MediaListen, "127.0.0.1:0"), TLS: c.MediaTLS, MaxCalls: c.MaxMediaCalls}
	if c.BMSC != nil {
		api.Broadcaster, err = mbms.New(service, mbms.Config{
			BMSC: c.BMSC, Flow: cmp.Or(mbms.Flow(c.Flow), mbms.Push), Clear: c.Clear, Signer: api.Signer,
			MinReceivers: cmp.Or(c.MinReceivers, 2), Rate: c.MBMSRate, ExpectLoss: c.ExpectLoss,
		})
		if err != nil {
			return err
		}
		service.Handle(wire.FD, api.Broadcaster.Procedure)
		plane.Broadcast, plane.Unavailable = api.Broadcaster.Procedure, api.Broadcaster.Unavailable
	}
	if s.media, err = media.Open(ctx, service, plane); err != nil {
		return err
	}
	s.handler = api.Handler()
	if err := s.startPolicy(c); err != nil {
		return err
	}
	service.Start()
	status.AttachMCData(ctx, s.view)
	return nil
}

// ServeHTTP answers the routes under /mcdata/.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.handler.ServeHTTP(w, r) }

func (c Config) poolDir() string { return filepath.Join(c.Dir, "files") }

// Health returns why the server cannot store files or requests at present, or nil. The
// text before the error's first colon names no file. Each call writes to the disk.
func (s *Server) Health() error {
	if err := s.service.Store.Err(); err != nil {
		return fmt.Errorf("the MCData database takes no writes: %w", err)
	}
	if err := s.service.Pool.Health(); err != nil {
		return fmt.Errorf("the MCData storage pool takes no writes: %w", err)
	}
	return nil
}

// ConnContext is for the field of that name in the http.Server that carries a
// Server. With it, on Linux, downloads keep the network's queues short for
// emergencies, and a client whose link has died is noticed within seconds.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return httpapi.ConnContext(ctx, conn)
}

// Reload puts the Users, Groups, Aliases and Partners of c in force, and ignores
// its other fields. Clients learn their new groups. What the new configuration
// does not allow ends at once, and all else goes on. If c is not valid, nothing changes.
func (s *Server) Reload(ctx context.Context, c Config) error {
	users, err := directory.New(c.Users, c.Groups, c.Aliases, c.Partners)
	if err != nil {
		return fmt.Errorf("mcdata: %w", err)
	}
	s.service.SetDirectory(ctx, users)
	return nil
}

// Close ends the event streams and the transfers, and closes the database.
// Members that were receiving a broadcast fall back on HTTP when a server is back.
func (s *Server) Close() error { return s.close() }

func orDiscard(l *slog.Logger) *slog.Logger { return cmp.Or(l, slog.New(slog.DiscardHandler)) }
