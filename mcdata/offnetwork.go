package mcdata

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/internal/trust"
	"example.com/flutecast/mcdata/internal/directory"
	"example.com/flutecast/mcdata/internal/offnet"
	"example.com/flutecast/mcdata/wire"
)

// OffNetwork is one user's client where there is no server (TS 23.282 7.4.3 and
// 7.5.3). It talks to the clients on its link that hold the same key, and trusts
// them to give their own IDs. It is safe for concurrent use.
type OffNetwork struct {
	User      string         // the MCData ID
	Key       string         // the group key: its file's path, or its text
	Interface string         // empty means loopback
	Address   netip.AddrPort // the multicast group; 239.192.70.68:8809. Files take the next port.
	// StateDir keeps the user's emergency state. Empty means the folder flutecast
	// in the user's configuration folder.
	StateDir string

	// The client's own policy, which mandatory downloads obey too.
	Deny           []Right
	Senders        []string // the only users to take requests from; empty means all
	MaxReceiveSize int64    // 0 is no limit

	Logger *slog.Logger // nil discards
}

// OffNetworkOptions are the choices of a sender. Zero values mean the defaults.
type OffNetworkOptions struct {
	Rate       int64   // of a file, in bits a second; 100 Mbit/s; negative is no limit
	ExpectLoss float64 // the share of packets that one round of a file may lose; 10%
	// AnswerWait bounds the wait for responses and dispositions; 10 seconds.
	AnswerWait time.Duration
	OnReport   func(wire.Report) // sees each report as it comes
}

func (o *OffNetwork) link() (c offnet.Config, err error) {
	c = offnet.Config{User: o.User, Interface: o.Interface, Address: cmp.Or(o.Address, offnet.DefaultAddress), Logger: orDiscard(o.Logger)}
	if err := c.Check(); err != nil {
		return c, err
	}
	if o.Key == "" {
		return c, errors.New("off-network needs the group key")
	}
	if err := directory.CheckRights(o.Deny); err != nil {
		return c, err
	}
	c.Key, err = trust.LoadGroupKey(o.Key)
	return c, err
}

// SendFile offers a file to r's user or group, and multicasts it until each
// client that accepted has reported. The transaction lists the recipients that r
// names, or else those that answered.
func (o *OffNetwork) SendFile(ctx context.Context, path string, r wire.Request, options OffNetworkOptions) (wire.Transaction, error) {
	file, about, err := openFile(path, r.Content)
	if err != nil {
		return wire.Transaction{}, err
	}
	defer file.Close()
	if _, err := describeBytes(file, about); err != nil {
		return wire.Transaction{}, err
	}
	r.Kind, r.Content, r.Via = wire.FDMedia, about, wire.ViaMedia
	return o.send(ctx, r, path, options)
}

// SendMessage sends r as standalone short data, and waits for the dispositions that it asks for.
func (o *OffNetwork) SendMessage(ctx context.Context, r wire.Request, options OffNetworkOptions) (wire.Transaction, error) {
	r.Kind, r.Via, r.Destination = wire.SDS, wire.ViaSignalling, cmp.Or(r.Destination, wire.ForUser)
	return o.send(ctx, r, "", options)
}

func (o *OffNetwork) send(ctx context.Context, r wire.Request, path string, options OffNetworkOptions) (wire.Transaction, error) {
	link, err := o.link()
	if err != nil {
		return wire.Transaction{}, err
	}
	identify(&r)
	if err := o.authorize(&r); err != nil {
		return wire.Transaction{}, err
	}
	return offnet.Send(ctx, link, offnet.Sending{
		Request: r, AnswerWait: options.AnswerWait, OnReport: options.OnReport,
		File: offnet.File{Path: path, Rate: max(0, cmp.Or(options.Rate, 100_000_000)), ExpectLoss: cmp.Or(options.ExpectLoss, 0.1)},
		Valid: func() {
			// A state that cannot be kept must not hold an emergency back.
			if r.Emergency {
				if err := o.setEmergency(true); err != nil {
					link.Logger.Warn("cannot keep the emergency state", "error", err)
				}
			}
		},
	})
}

// authorize applies transmission control, and the user's emergency state.
func (o *OffNetwork) authorize(r *wire.Request) error {
	right := directory.SendMessages
	if r.Kind.IsFile() {
		right = directory.SendFiles
	}
	if !slices.Contains(o.Deny, right) && (r.Emergency || r.ImminentPeril) {
		right = directory.Emergency
	}
	if slices.Contains(o.Deny, right) {
		return wire.Errorf(wire.Forbidden, "", "transmission control: the user's profile denies %s", right)
	}
	if r.Emergency || slices.Contains(o.Deny, directory.Emergency) {
		return nil
	}
	states, err := o.emergencies()
	if err != nil {
		return nil //nolint:nilerr // with no folder, no state was ever set
	}
	r.Emergency, err = states.Has(o.User)
	r.ImminentPeril = r.ImminentPeril && !r.Emergency
	return err
}

func (o *OffNetwork) emergencies() (offnet.Emergencies, error) {
	if o.StateDir != "" {
		return offnet.Emergencies{Dir: o.StateDir}, nil
	}
	dir, err := os.UserConfigDir()
	return offnet.Emergencies{Dir: filepath.Join(dir, "flutecast")}, err
}

func (o *OffNetwork) setEmergency(set bool) error {
	states, err := o.emergencies()
	if err != nil {
		return fmt.Errorf("no folder for the emergency state: %w", err)
	}
	return states.Set(o.User, set)
}

// CancelEmergency ends the user's emergency state. From an emergency request
// until then, all that the user sends is marked as an emergency.
func (o *OffNetwork) CancelEmergency() error { return o.setEmergency(false) }
