package sender

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender/internal/repairserver"
	"example.com/flutecast/sender/internal/session"
)

const announcementPath = "/announcement"

// service is the HTTP side of a Sender.
type service struct {
	repair *repairserver.Server
	survey *repairserver.Survey // nil if receivers cannot be asked what they lack
	http   *http.Server         // nil without Config.Listener

	schedule schedule

	stopped chan struct{} // closed when http has ended, with err
	err     error
}

func newService(s *Sender) *service {
	cfg, onReport := &s.cfg, s.cfg.OnReport
	if onReport == nil {
		onReport = s.tally.Record
	}
	survey := newSurvey(s)
	v := &service{survey: survey, repair: repairserver.New(repairserver.Config{
		Source: repairSource{s.session, s}, Backoff: cfg.RepairBackoff, Budget: cfg.RepairBudget, Key: s.copies.Key, Survey: survey,
		Receivers: max(cfg.WaitFor, 0), Total: s.session.Total, OnStranger: s.tally.Stranger, Progress: cfg.OnReport == nil,
		Series: cfg.Series, ThisRunOnly: cfg.OnReport == nil, OnReport: onReport, OnProgress: s.progressed, Logger: s.log,
	})}
	if cfg.Listener == nil {
		return v
	}
	routes := func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == announcementPath {
			s.serveAnnouncement(w, r)
		} else {
			v.repair.ServeHTTP(w, r)
		}
	}
	v.stopped = make(chan struct{})
	v.http = &http.Server{
		Handler: http.HandlerFunc(routes), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
	go func() {
		defer close(v.stopped)
		v.err = fmt.Errorf("repair service: %w", v.http.Serve(cfg.Listener))
	}()
	return v
}

// close lets the last report have its answer.
func (v *service) close() {
	if v.repair.Close(); v.http == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	if v.http.Shutdown(ctx) != nil {
		v.http.Close()
	}
	<-v.stopped
}

// ServeHTTP answers the requests for repair, and the reports, that come to
// Config.RepairURL. Mount it with http.StripPrefix.
func (s *Sender) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.service == nil {
		http.NotFound(w, r)
		return
	}
	s.service.repair.ServeHTTP(w, r)
}

// Procedures describes, for an announcement, the repair and reports of a Sender
// with this RepairURL and RepairBackoff.
func Procedures(repairURL string, backoff time.Duration) repair.Procedures {
	return repairserver.Procedures(repairURL, backoff)
}

// AnnouncementURL returns where Config.Listener serves the session's
// announcement, from which receivers that hear no multicast get the files too.
// Without a listener it is empty.
func (s *Sender) AnnouncementURL() string {
	if s.cfg.Listener == nil {
		return ""
	}
	return s.repairURL() + announcementPath
}

func (s *Sender) serveAnnouncement(w http.ResponseWriter, r *http.Request) {
	cfg := &s.cfg
	base, source := s.seenBy(r)
	stop, version := s.announcedStop()
	bundle, err := announce.Marshal(base, announce.Service{
		ID: fmt.Sprintf("urn:flutecast:send:%d", cfg.TSI), Names: []announce.Name{{Text: "flutecast send"}},
		Class: "urn:flutecast:service-class:files", Version: version, ValidUntil: stop,
		Sessions: []announce.Session{{
			Group: cfg.Output.Dest(), Source: source, TSI: cfg.TSI, TTL: max(cfg.TTL, 1), Rate: s.announcedRate(),
			Stop: stop, Procedures: Procedures(base, cfg.RepairBackoff),
		}},
	})
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream") // the bundle carries its own MIME headers
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = w.Write(bundle) // the client may be gone
}

// repairSource keeps multicast repair within the time that the Sender runs.
type repairSource struct {
	*session.Session
	sender *Sender
}

func (r repairSource) Multicast(ctx context.Context, needs map[uint64][]flute.Need) error {
	r.sender.mu.Lock()
	running := r.sender.running
	r.sender.mu.Unlock()
	if running == nil || running.Err() != nil {
		return errors.New("the session is not active")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(running, cancel)()
	return r.Session.Multicast(ctx, needs)
}

// announcedRate is steady, so that the announcement does not change with each report.
func (s *Sender) announcedRate() int64 {
	if s.cfg.Rate == RateAuto {
		return s.cfg.MaxRate
	}
	return s.pacer.Rate()
}
