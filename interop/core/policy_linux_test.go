package core

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
)

const users = `operator: {token: operator-secret}
mcdata:
  users: [{id: "sip:ann@example.org", token: ann-secret}, {id: "sip:bob@example.org", token: bob-secret}]
  reserved-rate: 5M
`

// upload is a client's side of an upload with QoS, step by step.
type upload struct {
	t      *testing.T
	id     string
	answer chan string
}

func requestUpload(t *testing.T, access string, emergency bool) upload {
	u := upload{t, uuid.NewString(), make(chan string, 1)}
	body := fmt.Sprintf(`{"transaction-id": %q, "access": %q, "content-server": %q, "emergency": %t}`, u.id, access, baseURL, emergency)
	go func() { u.answer <- call("ann-secret", "POST", "/mcdata/v1/uploads", strings.NewReader(body)) }()
	return u
}

func (u upload) confirmed() {
	u.t.Helper()
	expect(u.t, next(u.t, u.answer), `"confirmed":true`)
}

func (u upload) refused(reason string) {
	u.t.Helper()
	expect(u.t, next(u.t, u.answer), `"confirmed":false`, reason)
}

func (u upload) send(body io.Reader) string {
	return call("ann-secret", "POST", "/mcdata/v1/files?reservation="+u.id, body)
}

// endless is a file that is still being uploaded whenever something happens.
type endless struct{}

func (endless) Read(p []byte) (int, error) {
	time.Sleep(5 * time.Millisecond) // or it would flood the capture
	return min(len(p), 100), nil
}

func (u upload) complete() {
	u.t.Helper()
	expect(u.t, call("ann-secret", "POST", "/mcdata/v1/uploads/"+u.id+"/status", strings.NewReader(`{"status": "completed"}`)), "204")
}

func sendWithQoS(t *testing.T) *process {
	return flutecast(t, "mcdata", "send", write(t, "map.bin", random(10_000)), "--to", "sip:bob@example.org", "--qos", "--token", "ann-secret")
}
