package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const (
	// handlerTimeout ends an application handler that hangs.
	handlerTimeout = time.Minute
	// serverPatience is the least that listen waits for its first connection.
	serverPatience = 5 * time.Second
)

type listenFlags struct {
	*mcdataFlags
	config   mcdata.ListenConfig
	count    int
	timeout  units.Duration
	answer   string
	maxSize  units.Size
	handlers []string
	unread   bool
	reply    bool
	off      *offNetworkFlags
}

func newMCDataListenCommand(common *mcdataFlags) *cobra.Command {
	f := &listenFlags{mcdataFlags: common}
	cmd := &cobra.Command{
		Use:   "listen --out DIR",
		Short: "Join the user's groups, and receive files and messages",
		Example: `# Receive, and hear broadcasts on eth0.
flutecast mcdata listen --out inbox --iface eth0`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.config.Dir, "out", "", "put files in this `DIR`")
	flags.StringVar(&f.config.Interface, "iface", "", "hear MBMS, or the other clients off-network, on the interface `IF` (default loopback)")
	flags.BoolVar(&f.config.Unicast, "unicast", false, "never join an MBMS session")
	flags.StringArrayVar(&f.config.Groups, "group", nil, "affiliate to the group with this `ID` (repeatable; default all)")
	flags.StringArrayVar(&f.config.Aliases, "alias", nil, "activate the functional alias `NAME` (repeatable)")
	flags.IntVar(&f.count, "count", 0, "stop after `N` files and messages")
	flags.Var(&f.timeout, "timeout", "stop after this long without a file or message, unless one is arriving")
	flags.StringVar(&f.answer, "answer", "accept", "the `RESPONSE` to a session, or a file that is not mandatory: accept, reject, or ignore to list it for 'mcdata accept'")
	flags.Var(&f.maxSize, "max-size", "reject larger files, unless they are mandatory and come from a server")
	flags.StringArrayVar(&f.handlers, "handler", nil, "run a command with each payload for an application on its standard input, as `ID=COMMAND` (repeatable)")
	flags.BoolVar(&f.unread, "unread", false, "do not report printed messages as read")
	flags.BoolVar(&f.reply, "reply", false, "send each line of standard input in the short data session joined last")
	f.off = addOffNetworkFlags(cmd, []string{"unicast", "alias", "reply"}, (*offNetworkFlags).withListening)
	_ = cmd.MarkFlagRequired("out")
	return cmd
}

func (f *listenFlags) run(cmd *cobra.Command) error {
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	tally := &arrivals{want: f.count, stop: stop, quiet: time.Duration(f.timeout)}
	config, err := f.build(cmd, tally)
	if err != nil {
		return err
	}
	if f.reply {
		config.OnSession = replyInSessions(ctx, cmd.InOrStdin(), config.Logger)
	}
	if tally.quiet > 0 { // also bounds the wait for a server that is not up
		tally.idle = time.AfterFunc(max(tally.quiet, serverPatience), stop)
	}
	ready, onReady := false, config.OnReady
	config.OnReady = func(p wire.Profile) { ready = true; onReady(p) }
	if err := f.listen(ctx, cmd, config); err != nil {
		return err
	}
	if !ready && cmd.Context().Err() == nil && tally.got+tally.failed == 0 {
		return errors.New("the MCData server did not answer within --timeout")
	}
	return tally.verdict()
}

func (f *listenFlags) listen(ctx context.Context, cmd *cobra.Command, config mcdata.ListenConfig) error {
	if f.off.on {
		f.off.client.Interface, f.off.client.MaxReceiveSize = config.Interface, int64(f.maxSize)
		client, err := f.off.open(cmd)
		if err != nil {
			return err
		}
		return client.Listen(ctx, config)
	}
	client, err := f.client()
	if err != nil {
		return err
	}
	return client.Listen(ctx, config)
}

// build returns the configuration that the flags describe.
func (f *listenFlags) build(cmd *cobra.Command, tally *arrivals) (mcdata.ListenConfig, error) {
	c, out, log := f.config, f.printer(cmd), newLogger(cmd)
	answer, ok := map[string]wire.Status{"accept": wire.Accepted, "reject": wire.Rejected, "ignore": wire.Pending}[f.answer]
	switch {
	case !ok:
		return c, usagef("--answer %q is not accept, reject or ignore", f.answer)
	case f.count < 0:
		return c, usagef("--count must not be negative")
	case c.Dir == "":
		return c, usagef("--out needs a folder")
	}
	c.Logger = log
	c.Accept = func(r wire.Request) wire.Status {
		status := answer
		if f.maxSize > 0 && r.Content != nil && r.Content.Size > int64(f.maxSize) {
			status = wire.Rejected
		}
		if status == wire.Pending && !r.Accepted {
			out.offer(r)
		} else {
			log.Info("offered "+textenc.Printable(offered(r)), "transaction", r.TransactionID, "response", cmp.Or(when(status == wire.Rejected, "rejected"), "accepted"))
		}
		return status
	}
	c.OnReady = func(p wire.Profile) {
		log.Info("listening", "user", p.ID, "multicast", cmp.Or(when(c.Unicast, "off"), c.Interface, "loopback only; see --iface"))
		tally.add(0, 0, 0)
	}
	c.OnGroup = func(g wire.GroupState) {
		log.Info("group state", "group", g.ID, "emergency", g.Emergency, "imminent-peril", g.ImminentPeril)
	}
	c.OnStart = func(r wire.Request) {
		if tally.add(1, 0, 0); r.Mandatory {
			log.Info("downloading "+textenc.Printable(offered(r)), "transaction", r.TransactionID)
		}
	}
	c.OnFile = func(file mcdata.ReceivedFile) {
		if out.file(file); file.Err != nil {
			tally.add(-1, 0, 1)
		} else {
			tally.add(-1, 1, 0)
		}
	}
	c.OnMessage = func(r wire.Request) bool { out.message(r); tally.add(0, 1, 0); return !f.unread }
	c.Handlers = map[string]func(context.Context, wire.Request) error{}
	for _, spec := range f.handlers {
		id, command, _ := strings.Cut(spec, "=")
		if id == "" || strings.TrimSpace(command) == "" || c.Handlers[id] != nil {
			return c, usagef("--handler %q is not ID=COMMAND, with an ID of its own", spec)
		}
		c.Handlers[id] = func(ctx context.Context, r wire.Request) error {
			tally.add(1, 0, 0)
			err := runHandler(ctx, command, r, cmd.ErrOrStderr())
			if err != nil {
				tally.add(-1, 0, 1)
			} else {
				tally.add(-1, 1, 0)
			}
			return err
		}
	}
	return c, nil
}

// runHandler gives the shell only the user's own command. What the sender wrote
// travels as data, on standard input and in the environment.
func runHandler(ctx context.Context, command string, r wire.Request, output io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, handlerTimeout)
	defer cancel()
	shell, flag := "/bin/sh", "-c"
	if runtime.GOOS == "windows" {
		shell, flag = "cmd", "/C"
	}
	handler := exec.CommandContext(ctx, shell, flag, command)
	handler.Stdin, handler.Stdout, handler.Stderr, handler.WaitDelay = bytes.NewReader(r.Payload), output, output, time.Second
	handler.Env = append(os.Environ(), "MCDATA_FROM="+r.From, "MCDATA_GROUP="+r.Group, "MCDATA_TRANSACTION="+r.TransactionID,
		"MCDATA_CONVERSATION="+r.ConversationID, "MCDATA_METADATA="+base64.StdEncoding.EncodeToString(r.Metadata),
		"MCDATA_LOCATION="+position(r), "MCDATA_URGENCY="+r.Urgency().String())
	if err := handler.Run(); !errors.Is(err, exec.ErrWaitDelay) { // it may leave the application running
		return err
	}
	return nil
}

// arrivals applies --count and --timeout.
type arrivals struct {
	want  int
	quiet time.Duration
	stop  func()

	mu                    sync.Mutex
	arriving, got, failed int
	idle                  *time.Timer
}

func (a *arrivals) add(arriving, got, failed int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.arriving, a.got, a.failed = a.arriving+arriving, a.got+got, a.failed+failed
	if a.want > 0 && a.got+a.failed >= a.want {
		a.stop()
	}
	if a.idle != nil {
		a.idle.Stop()
	}
	if a.quiet > 0 && a.arriving <= 0 {
		a.idle = time.AfterFunc(a.quiet, a.stop)
	}
}

func (a *arrivals) verdict() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case a.failed > 0:
		return fmt.Errorf("%d of %d failed", a.failed, a.got+a.failed)
	case a.got < a.want:
		return fmt.Errorf("%d of %d arrived", a.got, a.want)
	}
	return nil
}
