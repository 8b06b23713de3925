package mcdata_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const victimDir = "MCDATA_TEST_VICTIM_DIR"

func killConfig(c *mcdata.Config) {
	c.Aliases = []mcdata.Alias{{ID: "chief", Users: ids("ann")}}
}

// serveUntilKilled is the child process of TestWhatWasAcknowledgedSurvivesAKill.
func serveUntilKilled(t *testing.T, dir string) {
	s := newSystem(t, killConfig, func(c *mcdata.Config) { c.Dir = dir })
	fmt.Println(s.http.URL)
	_, _ = io.Copy(io.Discard, os.Stdin) // also ends if the parent dies
}

func TestWhatWasAcknowledgedSurvivesAKill(t *testing.T) {
	if dir := os.Getenv(victimDir); dir != "" {
		serveUntilKilled(t, dir)
		return
	}
	t.Parallel()
	dir := t.TempDir()
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env, child.Stderr = append(os.Environ(), victimDir+"="+dir, "TMPDIR="+t.TempDir()), os.Stderr
	must(child.StdinPipe())(t)
	output := bufio.NewReader(must(child.StdoutPipe())(t))
	check(t, child.Start())
	address := strings.TrimSpace(must(output.ReadString('\n'))(t))
	transport := &http.Transport{}
	defer transport.CloseIdleConnections()
	as := func(name string) *mcdata.Client {
		return &mcdata.Client{URL: address, Token: token(name), HTTP: &http.Client{Transport: transport}}
	}
	check(t, as("ann").SetAlias(t.Context(), "chief", true))
	check(t, as("bob").SetAffiliation(t.Context(), fire, true))

	// Senders keep the server busy, so that the kill falls among writes.
	ctx, giveUp := context.WithCancel(t.Context())
	data, acknowledged := randomBytes(20_000), make(chan wire.Request, 10_000)
	var senders sync.WaitGroup
	for range 4 {
		senders.Go(func() {
			for ctx.Err() == nil {
				r := wire.Request{Kind: wire.FD, Group: fire, Emergency: true, ConversationID: uuid.NewString(), TransactionID: uuid.NewString()}
				r.Content, _ = as("ann").Upload(ctx, mcdata.Upload{Body: bytes.NewReader(data)})
				if _, err := as("ann").Submit(ctx, r); err == nil && as("bob").Report(ctx, wire.Report{TransactionID: r.TransactionID, Status: wire.Completed}) == nil {
					acknowledged <- r
				}
			}
		})
	}
	var requests []wire.Request
	for range 10 {
		requests = append(requests, next(t, acknowledged))
	}
	check(t, child.Process.Kill())
	_ = child.Wait() // it reports the kill
	giveUp()
	senders.Wait()
	for close(acknowledged); len(acknowledged) > 0; {
		requests = append(requests, <-acknowledged)
	}

	s := newSystem(t, killConfig, func(c *mcdata.Config) { c.Dir, c.BaseURL = dir, address })
	profile := must(s.client("ann").Profile(t.Context()))(t)
	equal(t, []bool{profile.Emergency, profile.Groups[0].Emergency, profile.Groups[0].Affiliated, profile.Aliases[0].Active}, []bool{true, true, true, true})
	for _, r := range requests {
		receipt := must(s.client("ann").Submit(t.Context(), r))(t)
		equal(t, receipt.Duplicate, true)
		equal(t, s.states("ann", receipt), map[string]string{"bob": "completed", "cat": "not-affiliated", "dan": "not-affiliated"})
		check(t, s.client("bob").Download(t.Context(), &r, io.Discard))
	}
	s.listen("cat").expect(t, data)
}
