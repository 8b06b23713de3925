package mcdata

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"example.com/flutecast/mcdata/internal/core"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/offnet"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/receiver"
)

// Listen receives files and short data, and reports on them, until ctx ends,
// which is not an error. Nil Groups means every group. What config says of
// interfaces, MBMS, aliases, sessions and group states does not apply.
func (o *OffNetwork) Listen(ctx context.Context, config ListenConfig) error {
	link, err := o.link()
	if err != nil {
		return err
	}
	link.Drop = config.Drop
	if config.Logger == nil {
		config.Logger = o.Logger
	}
	l := newListener(nil, config)
	unlock, err := l.openInbox()
	if err != nil {
		return err
	}
	defer unlock()
	var reporters sync.Map // by transaction
	l.direct = func(r wire.Report) {
		report, _ := reporters.Load(r.TransactionID)
		report.(func(wire.Report))(r)
	}
	return offnet.Listen(ctx, link, offnet.Listener{
		Dir: filepath.Join(l.Dir, ".flutecast"), Groups: l.Groups,
		Ready: func() {
			if l.OnReady != nil {
				l.OnReady(wire.Profile{ID: o.User, MaxPayloadSize: offnet.MaxPayload})
			}
		},
		Handle: func(onAir context.Context, r *wire.Request, report func(wire.Report)) {
			reporters.Store(r.TransactionID, report)
			defer reporters.Delete(r.TransactionID)
			r.To, r.Members = o.User, nil
			switch reason := o.barred(r); {
			case reason != "":
				l.Logger.Info("request refused", "from", r.From, "transaction", r.TransactionID, "reason", reason)
				report(wire.Report{Status: wire.Rejected, Reason: reason})
			case r.Kind.IsFile():
				l.receiveFile(ctx, newTransfer(*r), func(_ context.Context, t *transfer) error { return l.fetchDirect(onAir, link, t) })
			default:
				l.deliver(ctx, *r, wire.ViaSignalling)()
			}
		},
	})
}

// barred returns why the client's policy keeps a request from its user, or "".
func (o *OffNetwork) barred(r *wire.Request) string {
	if len(o.Senders) > 0 && !slices.Contains(o.Senders, r.From) {
		return "reception control: the recipient takes nothing from this user"
	}
	return core.Barred(&directory.User{Deny: o.Deny, MaxReceiveSize: o.MaxReceiveSize}, r)
}

// fetchDirect gets a file from the FLUTE session of another client.
func (l *listener) fetchDirect(ctx context.Context, link offnet.Config, t *transfer) error {
	release, err := l.awaitSlot(ctx, &t.Request)
	if err != nil {
		return context.Cause(ctx)
	}
	defer release()
	dir, err := l.inbox.TempDir()
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	result, err := receiveDirect(ctx, link, dir, t)
	if err != nil {
		return err
	}
	t.Via, t.ReceivedSymbols, t.RecoveredSymbols = wire.ViaMedia, result.ReceivedSymbols, result.RecoveredSymbols
	file, err := os.Open(result.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	t.Path, err = l.inbox.Save(*t.Request.Content, file)
	return err
}

// receiveDirect accepts the request once it is listening, and decrypts the file into dir.
func receiveDirect(ctx context.Context, link offnet.Config, dir string, t *transfer) (outcome receiver.Result, err error) {
	session, err := link.Session(&t.Request)
	if err != nil {
		return outcome, err
	}
	running, stop := context.WithCancel(ctx)
	defer stop()
	about := t.Request.Content
	flute, err := receiver.New(receiver.Config{
		Dir: dir, Interface: link.Interface, Key: link.Key.Secret(), NoRepair: true, Drop: link.Drop, Logger: link.Logger,
		MaxFileSize: about.Size + about.Size>>10 + 4096, // encryption adds less than this
		Accept:      func(location string) bool { return location == about.URL },
		OnFile: func(r receiver.Result) {
			// After a corrupt or incomplete copy, the next round may still bring it.
			if outcome.Status == "" && r.Location == about.URL && r.Status != receiver.Corrupt && r.Status != receiver.Incomplete {
				outcome = r
				stop()
			}
		},
	})
	if err != nil {
		return outcome, err
	}
	defer flute.Close()
	if _, err := flute.Join(receiver.Session{Group: session.Group, TSI: session.TSI}); err != nil {
		return outcome, err
	}
	t.accept()
	if err := flute.Run(running); outcome.Status == "" {
		return outcome, errors.Join(err, context.Cause(ctx))
	}
	return outcome, outcome.Err
}
