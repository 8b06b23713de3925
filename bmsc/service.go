package bmsc

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"example.com/flutecast/bmsc/internal/paths"
	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/bmsc/internal/webhook"
	"example.com/flutecast/xmb"
)

const defaultServiceClass = "urn:flutecast:service-class:files"

type service struct {
	server   *Server
	id       int
	provider string
	record   atomic.Pointer[store.Service] // replaced whole, under mu
	paths    paths.Index[*session]         // of its sessions' files

	mu          sync.Mutex
	gone        bool
	cursor      int64  // of the webhook, which owns it while it runs
	stopWebhook func() // returns once it has stopped
}

func (s *Server) newService(record store.Service) *service {
	v := &service{server: s, id: record.ID, provider: record.Provider, cursor: record.WebhookCursor, stopWebhook: func() {}}
	v.record.Store(&record)
	return v
}

func (s *Server) createService(provider string, features []xmb.Feature) (int, error) {
	count := &s.accountOf(provider).services
	if err := s.take(count, s.cfg.MaxSessions, http.StatusForbidden, "services"); err != nil {
		return 0, err
	}
	record := store.Service{ID: int(s.store.Next("service")), Provider: provider, ServiceID: uuid.New().URN(), Features: features}
	if err := s.store.PutService(record).Wait(); err != nil {
		s.giveBack(count)
		return 0, storeFault(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.services[record.ID] = s.newService(record)
	return record.ID, nil
}

func (v *service) view() xmb.Service {
	record := v.record.Load()
	view := record.Settings
	view.ID, view.ServiceID = v.id, record.ServiceID
	view.Class = cmp.Or(view.Class, defaultServiceClass)
	view.AnnouncementMode = cmp.Or(view.AnnouncementMode, xmb.AnnounceSACH)
	view.NotificationClasses = cmp.Or(view.NotificationClasses, "All")
	return view
}

func (v *service) update(settings xmb.Service) error {
	s, record := v.server, *v.record.Load()
	old := record.Settings
	if settings.ReceiveOnly != old.ReceiveOnly && len(v.sessions()) > 0 {
		return xmb.Errorf(http.StatusForbidden, "receive-only-mode: cannot be changed once the service has a session")
	}
	if err := s.checkURL("push-notification-url", settings.NotificationURL); err != nil {
		return err
	}
	if old.NotificationURL == "" { // a new webhook gets only what happens from now on
		v.cursor = s.store.LastNotification()
		s.store.SetWebhookCursor(v.id, v.cursor)
	}
	record.Settings = settings
	if err := s.store.PutService(record).Wait(); err != nil {
		return err
	}
	v.record.Store(&record)
	if settings.NotificationURL != old.NotificationURL || settings.NotificationClasses != old.NotificationClasses {
		v.stopWebhook()
		v.startWebhook()
	}
	for _, n := range v.sessions() {
		_ = n.locked(func() error { n.announce(); return nil }) // fails only while the server closes
	}
	return nil
}

func (v *service) startWebhook() {
	s, settings := v.server, v.record.Load().Settings
	if settings.NotificationURL == "" {
		return
	}
	hook := webhook.Hook{
		Store: s.store, Client: s.cfg.HTTPClient, Service: v.id, URL: settings.NotificationURL, Classes: settings.NotificationClasses,
		OnError: func(err error) {
			s.complain(v.provider, 0, "the webhook of service %d failed: %v", v.id, err)
		},
	}
	ctx, cancel := context.WithCancel(s.ctx)
	done := s.spawn(func() { v.cursor = hook.Run(ctx, v.cursor) })
	v.stopWebhook = func() { cancel(); <-done }
}

func (v *service) delete() error {
	s := v.server
	if err := destroy(v.sessions(), func() error { return s.store.DeleteService(v.id).Wait() }); err != nil {
		return err
	}
	v.gone = true
	v.stopWebhook()
	s.store.Unwatch(v.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.services, v.id)
	s.account(v.provider).services--
	return nil
}

func (v *service) createSession() (id int, err error) {
	s := v.server
	count := &s.accountOf(v.provider).sessions
	if err := s.take(count, s.cfg.MaxSessions, http.StatusForbidden, "sessions"); err != nil {
		return 0, err
	}
	record := store.Session{
		ID: s.drawNumber(), Service: v.id, Created: time.Now().Unix(), State: xmb.StateIdle,
		PushKey: strings.ToLower(rand.Text()), PublicKey: strings.ToLower(rand.Text()),
	}
	defer func() {
		if err != nil {
			s.pool.Release(record.ID)
			s.giveBack(count)
		}
	}()
	channel, err := s.pool.Allocate(record.ID, uint64(s.store.Counter("pool"))+uint64(record.ID))
	if err != nil {
		return 0, xmb.Errorf(http.StatusForbidden, "%v; delete a session first", err)
	}
	record.Group, record.TSI = channel.Group, channel.TSI
	record.Settings.Start, record.Settings.Stop = record.Created+defaultPeriod, record.Created+2*defaultPeriod
	n, err := v.newSession(record)
	if err != nil {
		return 0, err
	}
	s.pool.Restore(n.id, channel, n.use())
	if err := s.store.AddSession(record).Wait(); err != nil {
		n.cancel()
		return 0, err
	}
	n.start()
	s.register(n)
	return n.id, nil
}

// require refuses a property whose feature was left out when the service was created.
func (v *service) require(feature xmb.Feature, used bool, property string) error {
	if agreed := v.record.Load().Features; used && agreed != nil && !slices.Contains(agreed, feature) {
		return xmb.Errorf(http.StatusForbidden, "%s: needs the feature %s, which was not agreed when the service was created", property, feature)
	}
	return nil
}

func (s *Server) checkURL(property, address string) error {
	if address == "" || s.cfg.CheckURL == nil {
		return nil
	}
	u, err := url.Parse(address)
	if err == nil {
		err = s.cfg.CheckURL(u)
	}
	if err != nil {
		return xmb.Errorf(http.StatusForbidden, "%s: %v", property, err)
	}
	return nil
}
