package bmsc

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

// What one provider may have going on at a time.
const (
	maxPolls   = 256
	maxPushes  = 256
	maxFetches = 256
)

// account is what one provider holds. Server.mu guards it.
type account struct {
	services, sessions, polls, pushes int

	fetches chan struct{}  // a slot for each download
	errors  []status.Error // oldest first
}

// account needs s.mu.
func (s *Server) account(provider string) *account {
	if s.providers[provider] == nil {
		s.providers[provider] = &account{fetches: make(chan struct{}, maxFetches)}
	}
	return s.providers[provider]
}

func (s *Server) accountOf(provider string) *account {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.account(provider)
}

// take raises one of an account's counts, unless it is at its limit.
func (s *Server) take(count *int, limit, status int, what string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if *count >= limit {
		return xmb.Errorf(status, "a provider may have at most %d %s", limit, what)
	}
	*count++
	return nil
}

func (s *Server) giveBack(count *int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*count--
}

func mayAccess(provider, owner string) bool { return provider == owner || provider == store.Operator }

func (s *Server) register(n *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessions[n.id], s.byKey[n.pushPath], s.byKey[n.publicPath] = n, n, n
}

func (s *Server) unregister(n *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, n.id)
	delete(s.byKey, n.pushPath)
	delete(s.byKey, n.publicPath)
	s.account(n.provider).sessions--
	addCounters(&s.retired, n.counters)
}

// byPath finds the session whose key follows prefix, and returns the rest of the path.
func (s *Server) byPath(prefix, path string) (n *session, rest string) {
	key, rest, _ := strings.Cut(strings.TrimPrefix(path, prefix), "/")
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byKey[prefix+key], rest
}

func (s *Server) servicesOf(provider string) []*service {
	s.mu.Lock()
	defer s.mu.Unlock()
	return selected(s.services, func(v *service) bool { return mayAccess(provider, v.provider) })
}

func (s *Server) sessionsOf(provider string) []*session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return selected(s.sessions, func(n *session) bool { return mayAccess(provider, n.provider) })
}

func (v *service) sessions() []*session {
	v.server.mu.Lock()
	defer v.server.mu.Unlock()
	return selected(v.server.sessions, func(n *session) bool { return n.service == v })
}

// selected returns the wanted values in the order of their IDs.
func selected[T any](all map[int]T, wanted func(T) bool) (list []T) {
	for _, id := range slices.Sorted(maps.Keys(all)) {
		if wanted(all[id]) {
			list = append(list, all[id])
		}
	}
	return list
}

// findService answers for another provider's service as for one that does not exist.
func (s *Server) findService(provider string, id int) (*service, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v := s.services[id]; v != nil && mayAccess(provider, v.provider) {
		return v, nil
	}
	return nil, noSuch("service", id)
}

func (s *Server) findSession(provider string, id int) (*session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.sessions[id]; n != nil && mayAccess(provider, n.provider) {
		return n, nil
	}
	return nil, noSuch("session", id)
}

func noSuch(kind string, id int) error { return xmb.Errorf(http.StatusNotFound, "no %s %d", kind, id) }
