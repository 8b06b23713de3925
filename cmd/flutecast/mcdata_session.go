package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func newMCDataSessionCommand(common *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "session (--group ID | --to ID | --alias NAME)",
		Short: "Send each line of standard input as a message, and print the replies",
		Example: `# Talk with a group.
flutecast mcdata session --group sip:fire@example.org`,
		Args: cobra.NoArgs,
	}
	f := addRequestFlags(cmd, common)
	complete := f.addShortDataFlags(cmd)
	cmd.RunE = common.withClient(func(cmd *cobra.Command, client *mcdata.Client, _ []string) error {
		if err := complete(); err != nil {
			return err
		}
		r, err := f.build()
		if err != nil {
			return err
		}
		out := f.printer(cmd)
		session, err := client.OpenSession(cmd.Context(), r, mcdata.SessionConfig{OnMessage: func(m wire.Request) bool { out.message(m); return true }})
		if err != nil {
			return err
		}
		sent, err := converse(cmd.Context(), session, cmd.InOrStdin())
		session.Close()
		if err != nil { // the responses say why
			sent = []string{session.Request.TransactionID}
		} else if !f.wait {
			return nil
		}
		for _, id := range sent {
			t, waitErr := client.Wait(cmd.Context(), id, time.Duration(f.timeout), nil)
			if out.reports(t); err == nil {
				err = errors.Join(waitErr, shortfall(t))
			}
		}
		return err
	})
	return cmd
}

// converse sends lines until they or the session end, and returns their transactions.
func converse(ctx context.Context, session *mcdata.Session, in io.Reader) (sent []string, err error) {
	lines := readLines(ctx, in)
	for {
		select {
		case <-session.Done():
			if len(sent) == 0 && ctx.Err() == nil {
				return nil, errors.New("the session ended before anything was sent")
			}
			return sent, nil
		case line, more := <-lines:
			if !more || line.err != nil {
				return sent, line.err
			}
			receipt, err := session.Send(ctx, wire.Request{Payload: line.text})
			if err != nil {
				return sent, err
			}
			sent = append(sent, receipt.TransactionID)
		}
	}
}

type inputLine struct {
	text []byte
	err  error
}

// readLines yields the lines that are not empty. A read of standard input cannot
// be interrupted, so its goroutine may last until the process ends.
func readLines(ctx context.Context, in io.Reader) <-chan inputLine {
	lines := make(chan inputLine)
	yield := func(line inputLine) bool {
		select {
		case lines <- line:
			return true
		case <-ctx.Done():
			return false
		}
	}
	go func() {
		defer close(lines)
		scanner := bufio.NewScanner(transform.NewReader(in, unicode.BOMOverride(transform.Nop)))
		for scanner.Scan() {
			if text := scanner.Bytes(); len(text) > 0 && !yield(inputLine{text: bytes.Clone(text)}) {
				return
			}
		}
		if err := scanner.Err(); err != nil {
			yield(inputLine{err: fmt.Errorf("standard input, whose lines may have up to 64 KiB: %w", err)})
		}
	}()
	return lines
}

// replyInSessions returns an OnSession that sends the lines of in to the session
// joined last. Lines wait for the first one.
func replyInSessions(ctx context.Context, in io.Reader, log *slog.Logger) func(*mcdata.Session) {
	var latest atomic.Pointer[mcdata.Session]
	return func(joined *mcdata.Session) {
		if latest.Swap(joined) != nil {
			return
		}
		go func() {
			for line := range readLines(ctx, in) {
				err := line.err
				if err == nil {
					_, err = latest.Load().Send(ctx, wire.Request{Payload: line.text, Destination: wire.ForUser})
				}
				if err != nil {
					log.Warn("a reply was not sent", "error", err)
				}
			}
		}()
	}
}
