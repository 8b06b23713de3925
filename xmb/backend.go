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
	Services(ctx context.Context) ([]Service, error)
	Service(ctx context.Context, service int) (Service, error)
	UpdateService(ctx context.Context, service int, edit func(Service) (Service, error)) (Service, error)
	DeleteService(ctx context.Context, service int) error

	CreateSession(ctx context.Context, service int) (id int, err error)
	Sessions(ctx context.Context, service int) ([]Session, error)
	Session(ctx context.Context, service, session int) (Session, error)
	UpdateSession(ctx context.Context, service, session int, edit func(Session) (Session, error)) (Session, error)
	DeleteSession(ctx context.Context, service, session int) error
	Files(ctx context.Context, service, session int) ([]File, error)

	Reports(ctx context.Context, q Query) ([]Report, error)
	Notifications(ctx context.Context, q Query) ([]Notification, error)
}

// Query selects reports or notifications, which are returned oldest first. Their
// IDs are rising decimal numbers.
type Query struct {
	Service, Session int // 0 for any

	After  int64 // only those with a greater ID
	Newest bool  // of more than Limit, keep the newest rather than the oldest
	Limit  int
	Wait   time.Duration // how long to wait for a notification if none matches
}
