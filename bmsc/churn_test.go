package bmsc_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

// Several clients change, feed and delete the same few sessions at once. No request
// may fail inside the server, a restart must open what they leave, and deleting
// the service must free every byte.
func TestChurn(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.SpoolQuota, c.RepairBackoff = 200_000, time.Millisecond })
	origin, now := r.origin(echo), time.Now().Unix()
	patches := []string{
		`"ingest-mode": "Push", "file-list": null`, `"ingest-mode": "Pull", ` + list(origin, "0", "1"), `"ingest-mode": "Pull", ` + list(origin, "1?v=2", "2"),
		fmt.Sprintf(`"display-base-url": "%s"`, origin), `"session-start": 0, "session-stop": null`, fmt.Sprintf(`"session-start": %d`, now+600),
		`"session-start": 1, "session-stop": 2`, `"mc-extension": {"gbr": 100}`, `"mc-extension": null`, `"max-ingest-bitrate": 1`, `"max-ingest-bitrate": 1e9`,
		`"x-delivery": {"repair": 30}`, `"x-delivery": {"fec": "raptor"}`, `"x-delivery": {"carousel": {"interval": 0.01}}`, `"x-delivery": null`,
	}
	var mu sync.Mutex
	sessions := []xmb.Session{r.pushSession(""), r.pushSession("")}
	step := func(rng *rand.Rand) error {
		slot, name := rng.IntN(len(sessions)), fmt.Sprint(rng.IntN(4))
		mu.Lock()
		s := sessions[slot]
		mu.Unlock()
		switch n := rng.IntN(20); {
		case n < 8:
			return r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(noise(byte(n), rng.IntN(60_000)))})
		case n < 10:
			r.console.Status("*")
			return r.Cancel(r.ctx, s.Files.PushURL, name)
		case n < 19:
			_, err := r.PatchSession(r.ctx, r.service, s.ID, json.RawMessage("{"+patches[rng.IntN(len(patches))]+"}"))
			return err
		}
		id, err := r.CreateSession(r.ctx, r.service)
		if err != nil {
			return err
		}
		fresh, err := r.PatchSession(r.ctx, r.service, id, json.RawMessage(`{"session-start": 0, "ingest-mode": "Push"}`))
		if err != nil {
			return err
		}
		mu.Lock()
		sessions[slot] = fresh
		mu.Unlock()
		return r.DeleteSession(r.ctx, r.service, s.ID)
	}
	var clients sync.WaitGroup
	for seed := range uint64(4) {
		clients.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for range 50 {
				err := step(rng)
				if refusal, ok := errors.AsType[*xmb.Error](err); err != nil && (!ok || refusal.Code == http.StatusInternalServerError) {
					t.Error(err)
				}
			}
		})
	}
	clients.Wait()
	r.close()
	r.open()
	r.ok(r.DeleteService(r.ctx, r.service))
	r.until("the spool is empty", func() bool { return r.spooled() == 0 && r.console.Status("*").SpoolUsed == 0 })
}
