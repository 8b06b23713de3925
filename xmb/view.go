package xmb

// The views add the properties that a reply always shows, even when they are
// zero (clauses 5.2.1.2.5 and 5.2.2.2.5).

type serviceView struct {
	Service
	Languages   []string `json:"service-languages"`
	Names       []string `json:"service-names"`
	ReceiveOnly bool     `json:"receive-only-mode"`
}

func viewService(s Service) serviceView {
	return serviceView{s, orEmpty(s.Languages), orEmpty(s.Names), s.ReceiveOnly}
}

type sessionView struct {
	Session
	MaxIngestBitrate float64  `json:"max-ingest-bitrate"`
	Area             []string `json:"geographical-area"`
}

func viewSession(s Session) sessionView {
	return sessionView{s, s.MaxIngestBitrate, orEmpty(s.Area)}
}

func views[T, V any](list []T, view func(T) V) []V {
	out := make([]V, len(list))
	for i := range list {
		out[i] = view(list[i])
	}
	return out
}

func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
