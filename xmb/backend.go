package xmb

import (
	"context"
	"time"
)

// Backend holds the resources of one content provider. It returns an [*Error] to
// refuse a request, with status 404 for an ID that the provider does not own.
// Any other error is logged and answered with status 500.
//
// An update calls edit, under whatever lock it needs, with the properties that the
// provider has written so far. The result is well formed and has no read-only
// properties. The backend adds defaults, and changes nothing if it refuses.
type Backend interface {
	// CreateService is given the agreed features, or nil if the provider named none.
	CreateService(ctx context.Context, features []Feature) (id int, err error)
	// Services lists the provider's services.
	Services(ctx context.Context) ([]Service, error)
	// Service returns one, with its defaults and read-only properties.
	Service(ctx context.Context, service int) (Service, error)
	// UpdateService stores what edit returns, and returns it as Service would.
	UpdateService(ctx context.Context, service int, edit func(Service) (Service, error)) (Service, error)
	// DeleteService removes a service and its sessions.
	DeleteService(ctx context.Context, service int) error

	// CreateSession makes a session with default properties.
	CreateSession(ctx context.Context, service int) (id int, err error)
	// Sessions lists a service's sessions.
	Sessions(ctx context.Context, service int) ([]Session, error)
	// Session returns one, with its defaults and read-only properties.
	Session(ctx context.Context, service, session int) (Session, error)
	// UpdateSession stores what edit returns, and returns it as Session would.
	UpdateSession(ctx context.Context, service, session int, edit func(Session) (Session, error)) (Session, error)
	// DeleteSession removes a session in any state.
	DeleteSession(ctx context.Context, service, session int) error
	// Files lists a session's files, however they were ingested.
	Files(ctx context.Context, service, session int) ([]File, error)

	// Reports returns those that q selects.
	Reports(ctx context.Context, q Query) ([]Report, error)
	// Notifications returns those that q selects, and may wait for one.
	Notifications(ctx context.Context, q Query) ([]Notification, error)
}

// Query selects reports or notifications, which are returned oldest first. Their
// IDs are rising decimal numbers.
type Query struct {
	Service, Session int // 0 for any

	After  int64         // only those with a greater ID
	Newest bool          // of more than Limit, keep the newest rather than the oldest
	Limit  int           // the most to return
	Wait   time.Duration // how long to wait for a notification if none matches
}
