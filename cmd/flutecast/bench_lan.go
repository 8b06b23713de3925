package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/probe"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
)

// probeOptions is what 'bench send' and 'bench recv' share.
type probeOptions struct {
	cmd               *cobra.Command
	iface, group      string
	noOffload, asJSON bool
}

func (o *probeOptions) bind(cmd *cobra.Command) {
	o.cmd = cmd
	f := cmd.Flags()
	f.StringVar(&o.iface, "iface", "", "network `interface`, by name or address")
	f.StringVar(&o.group, "group", mcast.DefaultGroup.String(), "multicast group, as `ADDR:PORT`")
	f.BoolVar(&o.noOffload, "no-offload", false, "do without UDP offload in the kernel")
	f.BoolVar(&o.asJSON, "json", false, "print JSON lines")
}

func (o *probeOptions) check() (netip.AddrPort, error) {
	if o.iface == "" {
		return netip.AddrPort{}, usagef("name the network with --iface; this machine has:\n%s", mcast.DescribeInterfaces())
	}
	group, err := mcast.ParseGroup(o.group)
	if err != nil {
		return group, usagef("--group: %w", err)
	}
	return group, nil
}

func (o *probeOptions) print(kind string, value any, text string) {
	if o.asJSON {
		line, _ := json.Marshal(map[string]any{kind: value}) // plain structs cannot fail
		text = string(line)
	}
	fmt.Fprintln(o.cmd.OutOrStdout(), text)
}

func (o *probeOptions) printStep(s probe.Step) {
	text := fmt.Sprintf("%12s  ", units.FormatRate(s.Rate))
	switch {
	case s.Receiver == "":
		text += fmt.Sprintf("%d packets sent", s.Sent)
	case s.Limit == "":
		text += fmt.Sprintf("%6.2f%% lost  %s", 100*s.Loss, textenc.Printable(s.Receiver))
	default:
		text += fmt.Sprintf("%6.2f%% lost  %s: %s", 100*s.Loss, textenc.Printable(s.Receiver), s.Limit)
	}
	o.print("step", s, text)
}

func (o *probeOptions) explain(err error) error {
	if err != nil && o.cmd.Context().Err() != nil {
		return errors.New("interrupted before the last step")
	}
	return err
}

func adviceFlags(a probe.Advice) string {
	rate := strings.TrimSuffix(strings.ReplaceAll(units.Rate(a.Rate).String(), " ", ""), "bit/s")
	return fmt.Sprintf("--rate %s --expect-loss %s", rate, units.FormatShare(a.ExpectLoss))
}

// printAdvice fails if a receiver sustained nothing.
func (o *probeOptions) printAdvice(each ...probe.Advice) (err error) {
	for _, a := range each {
		name := textenc.Printable(a.Receiver)
		text := fmt.Sprintf("%s: %s", name, adviceFlags(a))
		switch {
		case a.Rate == 0 && a.Limit == "": // interrupted
			continue
		case a.Rate == 0:
			text = name + ": no rate sustained"
			err = errors.Join(err, fmt.Errorf("%s did not sustain the first rate (%s); lower 'bench send --min-rate'", name, a.Limit))
		case a.Limit != "":
			text += " (above that, " + a.Limit + ")"
		}
		o.print("receiver", a, text)
	}
	if all := probe.Overall(each); all.Rate > 0 {
		o.print("advice", all, "\nSend with: "+adviceFlags(all))
	}
	return err
}

func newBenchSendCommand() *cobra.Command {
	var o probeOptions
	cfg := probe.SendConfig{MinRate: 5e6, StepTime: time.Second, Wait: time.Minute, OnStep: o.printStep}
	cmd := &cobra.Command{
		Use:   "send --iface IF",
		Short: "Find the rate that receivers on a network sustain",
		Long: `Multicast at rising rates until no receiver keeps up, and print the --rate and
--expect-loss to send with. Each receiver runs 'flutecast bench recv'.

The last step overloads the network on purpose. Where others use it, set --max-rate.`,
		Example: `# Measure with three receivers, and never go above 1 Gbit/s.
flutecast bench send --iface eth0 --wait-for 3 --max-rate 1G`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Socket.Dest, err = o.check(); err != nil {
				return err
			}
			if cfg.MaxRate > 0 && !cmd.Flags().Changed("min-rate") {
				cfg.MinRate = min(cfg.MinRate, cfg.MaxRate)
			}
			if err := checkProbe(cfg); err != nil {
				return err
			}
			cfg.Socket.Interface, cfg.Socket.NoOffload, cfg.Socket.Logger = o.iface, o.noOffload, newLogger(cmd)
			fmt.Fprintf(cmd.ErrOrStderr(), "calling for receivers on %v\n", cfg.Socket.Dest)
			each, err := probe.Send(cmd.Context(), cfg)
			return errors.Join(o.explain(err), o.printAdvice(each...))
		},
	}
	o.bind(cmd)
	f := cmd.Flags()
	f.IntVar(&cfg.Receivers, "wait-for", 1, "receivers to wait for; 0 on a link with no way back")
	f.Var((*units.Duration)(&cfg.Wait), "timeout", "how long to wait for them")
	f.Var((*units.Rate)(&cfg.MinRate), "min-rate", "the first rate")
	f.Var((*units.Rate)(&cfg.MaxRate), "max-rate", "the last rate (default none: it rises until no receiver keeps up)")
	f.Var((*units.Duration)(&cfg.StepTime), "step", "time at each rate")
	f.Uint16Var(&cfg.ReportPort, "report-port", 0, "UDP `port` for the receivers' answers (default any)")
	f.IntVar(&cfg.Socket.TTL, "ttl", 0, "hop limit (default 1)")
	f.IntVar(&cfg.Socket.DSCP, "dscp", 0, "DSCP value of the packets")
	return cmd
}

func checkProbe(cfg probe.SendConfig) error {
	switch {
	case cfg.Receivers < 0:
		return usagef("--wait-for %d is negative", cfg.Receivers)
	case cfg.Receivers == 0 && cfg.MaxRate == 0:
		return usagef("with --wait-for 0 no receiver can stop the climb: set --max-rate")
	case cfg.MinRate < 64e3 || (cfg.MaxRate > 0 && cfg.MinRate > cfg.MaxRate):
		return usagef("--min-rate must lie between 64k and --max-rate")
	case cfg.StepTime < 100*time.Millisecond:
		return usagef("--step must be at least 100ms")
	}
	if err := mcast.CheckHeader(cfg.Socket.Dest, cfg.Socket.TTL, cfg.Socket.DSCP); err != nil {
		return usagef("%w", err)
	}
	return nil
}

func newBenchRecvCommand() *cobra.Command {
	var o probeOptions
	cfg := probe.ReceiveConfig{OnStep: o.printStep}
	cmd := &cobra.Command{
		Use:   "recv --iface IF",
		Short: "Take part in a 'bench send'",
		Example: `# Take part, and count the speed of the disk that files will land on.
flutecast bench recv --iface eth0 --out /srv/images`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Group, err = o.check(); err != nil {
				return err
			}
			if !cmd.Flags().Changed("name") {
				cfg.Name, _ = os.Hostname()
			}
			cfg.Socket = mcast.ListenerConfig{Interface: o.iface, NoOffload: o.noOffload, Logger: newLogger(cmd)}
			fmt.Fprintf(cmd.ErrOrStderr(), "waiting for 'flutecast bench send' on %v\n", cfg.Group)
			advice, err := probe.Receive(cmd.Context(), cfg)
			switch {
			case advice.Rate > 0 || advice.Limit != "":
				return errors.Join(o.explain(err), o.printAdvice(advice))
			case err == nil:
				return errors.New("the sender stopped before its first step")
			}
			return o.explain(err)
		},
	}
	o.bind(cmd)
	f := cmd.Flags()
	f.StringVar(&cfg.Name, "name", "", "the `name` under which the sender lists this receiver (default the host name)")
	f.StringVar(&cfg.Dir, "out", "", "write what arrives to a scratch file in this `folder`, so that its disk counts")
	f.Var((*units.Duration)(&cfg.Wait), "timeout", "how long to wait for a sender; 0 is for ever")
	return cmd
}
