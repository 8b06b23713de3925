package status

import "context"

// Console is the status page's way into a BM-SC. It travels in the context of
// bmsc.Open, which fills it in, so that it is no part of that package's API.
// The provider "*" is the operator.
type Console struct {
	Status func(provider string) Snapshot
	// Focus is a part of Status, with more detail.
	Focus func(provider string, focus Focus) Snapshot
	// Counts is the operator's Status without the files, which costs far less.
	Counts func() Snapshot
	// CancelFile drops the file that receivers know by location. A refusal is an *xmb.Error.
	CancelFile func(ctx context.Context, provider, sessionID, location string) error
	// SetPriority gives such a file a new x-priority.
	SetPriority func(provider, sessionID, location string, priority int) error
	// MakeRoom frees so many bytes of the disk, if files that are kept only for repair allow it.
	MakeRoom func(ctx context.Context, bytes int64) bool
	// MCData is nil without an MCData server.
	MCData func() MCData
}

type consoleKey struct{}

// WithConsole asks the BM-SC that is opened with the result to fill in c.
func WithConsole(ctx context.Context, c *Console) context.Context {
	return context.WithValue(ctx, consoleKey{}, c)
}

// Attach hands c to the caller of WithConsole, if there is one.
func Attach(ctx context.Context, c Console) {
	if wanted, ok := ctx.Value(consoleKey{}).(*Console); ok {
		c.MCData = wanted.MCData
		*wanted = c
	}
}

// AttachMCData adds an MCData server to the console in the context of mcdata.Open.
func AttachMCData(ctx context.Context, view func() MCData) {
	if wanted, ok := ctx.Value(consoleKey{}).(*Console); ok {
		wanted.MCData = view
	}
}

// RoomMaker returns the MakeRoom of the BM-SC that shares a console with the caller, or nil.
func RoomMaker(ctx context.Context) func(context.Context, int64) bool {
	if c, ok := ctx.Value(consoleKey{}).(*Console); ok {
		return c.MakeRoom
	}
	return nil
}
