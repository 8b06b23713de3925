package bmsc

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"example.com/flutecast/xmb"
)

// backend is the BM-SC as one provider sees it, during one request.
type backend struct {
	server   *Server
	provider string
	baseURL  string
}

func (s *Server) authenticate(r *http.Request) (backend, error) {
	provider, err := s.cfg.Authenticate(r)
	if err != nil {
		return backend{}, xmb.Errorf(http.StatusUnauthorized, "%v", err)
	}
	b := backend{server: s, provider: provider, baseURL: s.cfg.BaseURL}
	switch {
	case b.baseURL != "":
	case r.Host == "":
		b.baseURL = s.airURL()
	case r.TLS != nil:
		b.baseURL = "https://" + r.Host
	default:
		b.baseURL = "http://" + r.Host
	}
	return b, nil
}

func (b backend) CreateService(_ context.Context, features []xmb.Feature) (int, error) {
	return b.server.createService(b.provider, features)
}

func (b backend) Services(context.Context) (list []xmb.Service, _ error) {
	for _, v := range b.server.servicesOf(b.provider) {
		list = append(list, v.view())
	}
	return list, nil
}

func (b backend) Service(_ context.Context, service int) (xmb.Service, error) {
	v, err := b.server.findService(b.provider, service)
	if err != nil {
		return xmb.Service{}, err
	}
	return v.view(), nil
}

func (b backend) UpdateService(_ context.Context, id int, edit func(xmb.Service) (xmb.Service, error)) (view xmb.Service, _ error) {
	err := b.withService(id, func(v *service) error {
		settings, err := edit(v.record.Load().Settings)
		if err == nil {
			err = v.update(settings)
		}
		view = v.view()
		return err
	})
	return view, err
}

func (b backend) DeleteService(_ context.Context, id int) error {
	return b.withService(id, (*service).delete)
}

func (b backend) CreateSession(_ context.Context, id int) (session int, _ error) {
	err := b.withService(id, func(v *service) (err error) {
		session, err = v.createSession()
		return err
	})
	return session, err
}

func (b backend) Sessions(_ context.Context, service int) (list []xmb.Session, _ error) {
	v, err := b.server.findService(b.provider, service)
	if err != nil {
		return nil, err
	}
	for _, n := range v.sessions() {
		_ = n.locked(func() error { // fails only if it has just been deleted
			list = append(list, n.view(b.baseURL))
			return nil
		})
	}
	return list, nil
}

func (b backend) Session(_ context.Context, service, id int) (view xmb.Session, _ error) {
	err := b.withSession(service, id, func(n *session) error {
		view = n.view(b.baseURL)
		return nil
	})
	return view, err
}

func (b backend) UpdateSession(_ context.Context, service, id int, edit func(xmb.Session) (xmb.Session, error)) (view xmb.Session, _ error) {
	err := b.withSession(service, id, func(n *session) error {
		settings, err := edit(n.record.Settings)
		if err == nil {
			err = n.update(settings)
		}
		view = n.view(b.baseURL)
		return err
	})
	return view, err
}

func (b backend) DeleteSession(_ context.Context, serviceID, id int) error {
	return b.withService(serviceID, func(v *service) error {
		n, err := b.findSession(v.id, id)
		if err != nil {
			return err
		}
		return destroy([]*session{n}, func() error { return b.server.store.DeleteSession(id).Wait() })
	})
}

func (b backend) Files(_ context.Context, service, id int) (list []xmb.File, _ error) {
	err := b.withSession(service, id, func(n *session) error {
		for _, f := range n.filesInOrder() {
			list = append(list, n.viewFile(f, b.baseURL))
		}
		return nil
	})
	return list, err
}

func (b backend) Reports(ctx context.Context, q xmb.Query) ([]xmb.Report, error) {
	_, err := b.server.findService(b.provider, q.Service)
	if err == nil && q.Session != 0 {
		_, err = b.findSession(q.Service, q.Session)
	}
	if err != nil {
		return nil, err
	}
	stored, err := b.server.store.Reports(ctx, q)
	list := make([]xmb.Report, len(stored))
	for i, r := range stored {
		at := r.Received.UTC().Format(time.RFC3339)
		list[i] = xmb.Report{
			ID: fmt.Sprint(r.ID), Type: "reception", Content: r.Body, Start: at, End: at,
			URL: fmt.Sprintf("%s%s/services/%d/sessions/%d/reports/%d", b.baseURL, xmb.BasePath, q.Service, r.Session, r.ID),
		}
	}
	return list, storeFault(err)
}

func (b backend) Notifications(ctx context.Context, q xmb.Query) ([]xmb.Notification, error) {
	s := b.server
	if q.Service != 0 {
		if _, err := s.findService(b.provider, q.Service); err != nil {
			return nil, err
		}
	}
	polls := &s.accountOf(b.provider).polls
	if err := s.take(polls, maxPolls, http.StatusTooManyRequests, "requests for notifications open"); err != nil {
		return nil, err
	}
	defer s.giveBack(polls)
	if q.After > s.store.LastNotification() && q.Limit > 1 {
		q.After = 0 // the cursor is from an earlier data folder, and would hide all that follows
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	list, err := s.store.Notifications(ctx, b.provider, q)
	if ctx.Err() != nil { // an empty answer ends a long poll cleanly
		return nil, nil
	}
	return list, storeFault(err)
}

func (b backend) withService(id int, work func(*service) error) error {
	v, err := b.server.findService(b.provider, id)
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.gone {
		return noSuch("service", id)
	}
	return storeFault(work(v))
}

func (b backend) withSession(service, id int, work func(*session) error) error {
	n, err := b.findSession(service, id)
	if err != nil {
		return err
	}
	return storeFault(n.locked(func() error { return work(n) }))
}

func (b backend) findSession(service, id int) (*session, error) {
	if _, err := b.server.findService(b.provider, service); err != nil {
		return nil, err
	}
	n, err := b.server.findSession(b.provider, id)
	if err == nil && n.service.id != service {
		return nil, noSuch("session", id)
	}
	return n, err
}
