package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// offNetworkFlags are those of a command that also works without a server.
type offNetworkFlags struct {
	on      bool
	only    *pflag.FlagSet // the flags that need --off-network
	client  mcdata.OffNetwork
	address string
	deny    []string
	rate    units.Rate
	loss    units.Share
}

// addOffNetworkFlags adds --off-network and what extra defines. It excludes the
// server's flags and those in without.
func addOffNetworkFlags(cmd *cobra.Command, without []string, extra ...func(*offNetworkFlags)) *offNetworkFlags {
	f := &offNetworkFlags{only: pflag.NewFlagSet("", pflag.ContinueOnError), rate: 100_000_000, loss: 0.1}
	cmd.Flags().BoolVar(&f.on, "off-network", false, "work without a server, with the clients on the local link")
	f.only.StringVar(&f.client.User, "user", "", "the user's own `ID` (default $FLUTECAST_USER)")
	for _, add := range extra {
		add(f)
	}
	cmd.Flags().AddFlagSet(f.only)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		for _, name := range append(without, "server", "token", "token-file", "ca") {
			if f.on && cmd.Flags().Changed(name) {
				return usagef("--%s needs a server, and cannot go with --off-network", name)
			}
		}
		f.only.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed && !f.on {
				err = usagef("--%s needs --off-network", flag.Name)
			}
		})
		return err
	}
	return f
}

func (f *offNetworkFlags) withLink() {
	f.only.StringVar(&f.client.Key, "key", "", "the group `KEY`, a file or its text (default $FLUTECAST_KEY)")
	f.only.StringVar(&f.address, "address", "239.192.70.68:8809", "the multicast group, as `ADDR:PORT`; files take the next port")
	f.only.StringArrayVar(&f.deny, "deny", nil, "deny the user a `RIGHT`, such as receive-files (repeatable)")
}

func (f *offNetworkFlags) withState() {
	f.only.StringVar(&f.client.StateDir, "state", "", "keep the emergency state in this `DIR` (default flutecast in the user's configuration folder)")
}

func (f *offNetworkFlags) withSending() {
	f.withLink()
	f.withState()
	f.only.StringVar(&f.client.Interface, "iface", "", "send on the interface `IF`")
}

func (f *offNetworkFlags) withFile() {
	f.only.Var(&f.rate, "rate", "bits a second on the wire, or max")
	f.only.Var(&f.loss, "expect-loss", "the share of packets that one round may lose")
}

func (f *offNetworkFlags) withListening() {
	f.withLink()
	f.only.StringArrayVar(&f.client.Senders, "allow-from", nil, "take requests only from the user with this `ID` (repeatable)")
}

func (f *offNetworkFlags) user(cmd *cobra.Command) (*mcdata.OffNetwork, error) {
	c := f.client
	c.User, c.Logger = cmp.Or(c.User, os.Getenv("FLUTECAST_USER")), newLogger(cmd)
	if c.User == "" {
		return nil, usagef("--off-network needs the user's ID, with --user or FLUTECAST_USER")
	}
	return &c, nil
}

// open returns the client that the flags describe.
func (f *offNetworkFlags) open(cmd *cobra.Command) (*mcdata.OffNetwork, error) {
	c, err := f.user(cmd)
	if err != nil {
		return nil, err
	}
	if c.Key = cmp.Or(c.Key, os.Getenv("FLUTECAST_KEY")); c.Key == "" {
		return nil, usagef("--off-network needs the group key, with --key or FLUTECAST_KEY; 'flutecast keygen' makes one")
	}
	if c.Interface == "" {
		return nil, usagef("--off-network needs --iface, one of:\n%s", mcast.DescribeInterfaces())
	}
	if c.Address, err = mcast.ParseGroup(f.address); err != nil {
		return nil, usagef("--address: %v", err)
	}
	for _, right := range f.deny {
		c.Deny = append(c.Deny, mcdata.Right(right))
	}
	return c, nil
}

type offNetworkSend func(context.Context, *mcdata.OffNetwork, wire.Request, mcdata.OffNetworkOptions) (wire.Transaction, error)

// submit always waits for the reports, since no server would keep them.
func (f *offNetworkFlags) submit(cmd *cobra.Command, request *requestFlags, send offNetworkSend) error {
	r, err := request.build()
	if err != nil {
		return err
	}
	client, err := f.open(cmd)
	if err != nil {
		return err
	}
	options := mcdata.OffNetworkOptions{
		Rate: cmp.Or(int64(f.rate), -1), ExpectLoss: max(float64(f.loss), 1e-9), // to the library, 0 is the default
		OnReport: func(r wire.Report) { client.Logger.Debug("report", "user", r.User, "status", r.Status) },
	}
	if cmd.Flags().Changed("timeout") {
		options.AnswerWait = max(time.Duration(request.timeout), 1)
	}
	t, err := send(cmd.Context(), client, r, options)
	for i := range t.Reports {
		t.Reports[i].Connected = true // there is no server to be away from
	}
	request.printer(cmd).reports(t)
	switch {
	case err != nil:
		return err
	case r.Disposition == "": // silence is no fault then, but a refusal is
		t.Reports = slices.DeleteFunc(t.Reports, func(r wire.Report) bool { return r.Status == wire.Pending })
	case len(t.Reports) == 0:
		return errors.New("no client answered: check that the others have the same key, address, group and time of day")
	}
	return shortfall(t)
}
