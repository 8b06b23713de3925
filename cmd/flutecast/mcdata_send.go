package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// maxMessageInput bounds what is read for a message or a metadata container.
// The server's limits are lower.
const maxMessageInput = 64 << 20

// serverOnlyFlags are the request flags that mean nothing off-network.
var serverOnlyFlags = []string{"alias", "from-alias", "aggregate", "priority"}

// requestFlags are the elements that files and messages share.
type requestFlags struct {
	*mcdataFlags
	request                wire.Request
	metadata, metadataFile string
	wait                   bool
	timeout                units.Duration
}

func addRequestFlags(cmd *cobra.Command, common *mcdataFlags) *requestFlags {
	f := &requestFlags{mcdataFlags: common, timeout: units.Duration(30 * time.Second)}
	r, flags := &f.request, cmd.Flags()
	flags.StringVar(&r.Group, "group", "", "send to the group with this `ID`")
	flags.StringVar(&r.To, "to", "", "send to the user with this `ID`")
	flags.StringVar(&r.ToAlias, "alias", "", "send to one holder of the functional alias `NAME`")
	flags.StringArrayVar(&r.Members, "member", nil, "with --group, only to the member with this `ID` (repeatable)")
	flags.StringVar(&r.FromAlias, "from-alias", "", "send under the active functional alias `NAME`")
	flags.StringVar(&r.ConversationID, "conversation", "", "continue the conversation with this `UUID`")
	flags.StringVar(&r.ReplyID, "reply-to", "", "the `UUID` of the transaction that this answers")
	flags.BoolVar(&r.Emergency, "emergency", false, "send as an emergency; the state lasts until 'mcdata cancel'")
	flags.BoolVar(&r.Alert, "alert", false, "with --emergency and --group, raise an emergency alert")
	flags.BoolVar(&r.ImminentPeril, "imminent-peril", false, "with --group, send as an imminent peril")
	flags.BoolVar(&r.Aggregate, "aggregate", false, "have the server pass reports on in batches")
	flags.IntVar(&r.Priority, "priority", 0, "the requested priority on the media plane, `N` from 1 (lowest) to 255")
	flags.StringVar(&f.metadata, "metadata", "", "put this `TEXT` in the application metadata container")
	flags.StringVar(&f.metadataFile, "metadata-file", "", "put the bytes of this `FILE` in the container")
	flags.BoolVar(&f.wait, "wait", false, "wait for the reports, and print a line for each recipient")
	flags.Var(&f.timeout, "timeout", "with --wait, give up on silent recipients after this long")
	cmd.MarkFlagsOneRequired("group", "to", "alias")
	cmd.MarkFlagsMutuallyExclusive("group", "to", "alias")
	cmd.MarkFlagsMutuallyExclusive("metadata", "metadata-file")
	cmd.MarkFlagsMutuallyExclusive("emergency", "imminent-peril")
	return f
}

// build returns the request that the flags describe.
func (f *requestFlags) build() (r wire.Request, err error) {
	r = f.request
	r.ConversationID, r.ReplyID = strings.ToLower(r.ConversationID), strings.ToLower(r.ReplyID)
	r.Metadata = []byte(f.metadata)
	switch {
	case r.Alert && !r.Emergency:
		return r, usagef("--alert needs --emergency")
	case r.Group == "" && (r.Alert || r.ImminentPeril || len(r.Members) > 0 || r.Via == wire.ViaMBMS):
		return r, usagef("--alert, --imminent-peril, --member and --via mbms need --group")
	case r.Priority < 0 || r.Priority > 255:
		return r, usagef("--priority must be from 1 to 255")
	case f.metadataFile == "":
		return r, nil
	}
	file, err := os.Open(f.metadataFile)
	if err != nil {
		return r, err
	}
	defer file.Close()
	r.Metadata, err = readBounded(file, "--metadata-file")
	return r, err
}

func readBounded(r io.Reader, what string) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxMessageInput+1))
	if len(data) > maxMessageInput {
		return nil, fmt.Errorf("%s has more than %s", what, units.FormatSize(maxMessageInput))
	}
	return data, err
}

// submit sends the request with send, and prints what comes of it.
func (f *requestFlags) submit(cmd *cobra.Command, send func(context.Context, *mcdata.Client, wire.Request) (wire.Receipt, error)) error {
	r, err := f.build()
	if err != nil {
		return err
	}
	client, err := f.client()
	if err != nil {
		return err
	}
	receipt, err := send(cmd.Context(), client, r)
	if err != nil {
		return err
	}
	out := f.printer(cmd)
	if !f.wait {
		out.receipt(receipt)
		return nil
	}
	mcdataPrinter{w: cmd.ErrOrStderr()}.receipt(receipt)
	log := newLogger(cmd)
	t, err := client.Wait(cmd.Context(), receipt.TransactionID, time.Duration(f.timeout), func(r wire.Report) {
		log.Debug("report", "user", r.User, "status", r.Status)
	})
	out.reports(t)
	if err != nil {
		return err
	}
	return shortfall(t)
}

// shortfall returns an error unless every recipient did what the sender asked.
func shortfall(t wire.Transaction) error {
	missing := 0
	for _, r := range t.Reports {
		if !r.Status.Succeeded() || !r.Status.Settles(t.Request.Disposition) {
			missing++
		}
	}
	if missing > 0 {
		return fmt.Errorf("%d of %d recipients have not confirmed it", missing, len(t.Reports))
	}
	return nil
}

func newMCDataSendCommand(common *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send FILE (--group ID | --to ID | --alias NAME)",
		Short: "Send a file to a group or a user",
		Example: `# Send a file to a group, and see who has it.
flutecast mcdata send map.pdf --group sip:fire@example.org --wait
# Send it ahead of all else, and have it downloaded without a question.
flutecast mcdata send map.pdf --group sip:fire@example.org --emergency --mandatory`,
		Args: cobra.ExactArgs(1),
	}
	f := addRequestFlags(cmd, common)
	var options mcdata.FileOptions
	var about wire.Content
	flags := cmd.Flags()
	flags.StringVar((*string)(&f.request.Via), "via", "auto", "the `PATH` that the file takes: auto, mbms, http or media")
	flags.BoolVar(&f.request.Mandatory, "mandatory", false, "recipients download it without being asked")
	flags.StringVar(&about.Name, "name", "", "the `NAME` that recipients see (default the file's)")
	flags.BoolVar(&options.QoS, "qos", false, "reserve bandwidth for the upload")
	broadcast := flags.Bool("broadcast", false, "with --via media and --group, the server passes the file on over MBMS")
	off := addOffNetworkFlags(cmd, append([]string{"via", "qos", "broadcast"}, serverOnlyFlags...), (*offNetworkFlags).withSending, (*offNetworkFlags).withFile)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options.Media = f.request.Via == wire.ViaMedia
		switch {
		case !slices.Contains([]wire.Via{wire.ViaAuto, wire.ViaMBMS, wire.ViaHTTP, wire.ViaMedia}, f.request.Via):
			return usagef("--via %q is not auto, mbms, http or media", f.request.Via)
		case !options.Media && (*broadcast || f.request.Priority != 0):
			return usagef("--broadcast and --priority need --via media")
		case options.Media && options.QoS:
			return usagef("--qos is for uploads by HTTP, not --via media")
		case *broadcast && f.request.Group == "":
			return usagef("--broadcast needs --group")
		case *broadcast:
			f.request.Via = wire.ViaMBMS
		}
		f.request.Disposition, f.request.Content = wire.WantCompleted, &about
		if off.on {
			return off.submit(cmd, f, func(ctx context.Context, c *mcdata.OffNetwork, r wire.Request, o mcdata.OffNetworkOptions) (wire.Transaction, error) {
				return c.SendFile(ctx, args[0], r, o)
			})
		}
		return f.submit(cmd, func(ctx context.Context, c *mcdata.Client, r wire.Request) (wire.Receipt, error) {
			return c.SendFile(ctx, args[0], r, options)
		})
	}
	return cmd
}

func newMCDataMessageCommand(common *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "message TEXT (--group ID | --to ID | --alias NAME)",
		Short: "Send a message; a TEXT of - is read from standard input",
		Example: `# Tell a group, and see who has got the message.
flutecast mcdata message "Road closed" --group sip:fire@example.org --wait`,
		Args: cobra.ExactArgs(1),
	}
	f := addRequestFlags(cmd, common)
	r, complete := &f.request, f.addShortDataFlags(cmd)
	off := addOffNetworkFlags(cmd, serverOnlyFlags, (*offNetworkFlags).withSending)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := complete(); err != nil {
			return err
		}
		if r.Payload = []byte(args[0]); args[0] == "-" {
			if r.Payload, err = readBounded(cmd.InOrStdin(), "standard input"); err != nil {
				return err
			}
		}
		if len(r.Payload) == 0 {
			return usagef("the message is empty")
		}
		if off.on {
			return off.submit(cmd, f, func(ctx context.Context, c *mcdata.OffNetwork, r wire.Request, o mcdata.OffNetworkOptions) (wire.Transaction, error) {
				return c.SendMessage(ctx, r, o)
			})
		}
		return f.submit(cmd, func(ctx context.Context, c *mcdata.Client, r wire.Request) (wire.Receipt, error) {
			return c.SendMessage(ctx, r)
		})
	}
	return cmd
}

// addShortDataFlags returns a function that puts the parsed flags in the request.
func (f *requestFlags) addShortDataFlags(cmd *cobra.Command) (complete func() error) {
	r, flags := &f.request, cmd.Flags()
	var location string
	flags.StringVar((*string)(&r.Disposition), "disposition", "delivered", "the `REPORTS` to ask for: delivered, read, delivered-and-read or none")
	flags.StringVar(&r.Application, "application", "", "send to the application with this `ID`, not to the user")
	flags.StringVar(&location, "location", "", "the sender's position in degrees, as `LAT,LON`")
	return func() (err error) {
		switch r.Disposition {
		case "none":
			r.Disposition = ""
		case wire.WantDelivered, wire.WantRead, wire.WantDeliveredAndRead:
		default:
			return usagef("--disposition %q is not delivered, read, delivered-and-read or none", r.Disposition)
		}
		if r.Location, err = parseLocation(location); err != nil {
			return err
		}
		if r.Destination = wire.ForUser; r.Application != "" {
			r.Destination = wire.ForApplication
		}
		return nil
	}
}

func parseLocation(text string) (*wire.Location, error) {
	if text == "" {
		return nil, nil
	}
	north, east, _ := strings.Cut(text, ",")
	latitude, latitudeErr := strconv.ParseFloat(strings.TrimSpace(north), 64)
	longitude, longitudeErr := strconv.ParseFloat(strings.TrimSpace(east), 64)
	if latitudeErr != nil || longitudeErr != nil {
		return nil, usagef("--location %q is not a latitude and a longitude, such as 48.85,2.35", text)
	}
	return &wire.Location{Latitude: latitude, Longitude: longitude}, nil
}
