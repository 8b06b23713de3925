package n5

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"example.com/flutecast/mcdata/internal/rest"
)

// Path is where, under the server's base URL, the PCF's notifications arrive.
const Path = rest.Base + "/policy/"

// ServeHTTP takes events (4.2.5.2) and requests to terminate (4.2.5.3). The
// session's ID in the path is the PCF's credential.
func (af *AF) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	<-af.running
	id, operation, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, Path), "/")
	if operation != "notify" && operation != "terminate" || !af.events.Holds(id) {
		refuse(w, http.StatusNotFound, "no such session")
		return
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		refuse(w, http.StatusMethodNotAllowed, "notifications are posted")
		return
	}
	var n notification
	err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&n)
	var loss string
	switch {
	case err != nil:
		refuse(w, http.StatusBadRequest, fmt.Sprintf("the body is not the expected JSON: %.200v", err))
		return
	case operation == "notify" && len(n.Events) == 0, operation == "terminate" && n.Cause == "":
		refuse(w, http.StatusBadRequest, "evNotifs or termCause is missing")
		return
	case operation == "terminate":
		loss = fmt.Sprintf("the PCF ended the session with %.80q", n.Cause)
	case slices.Contains(n.Events, event{failedAllocation}):
		loss = "the bearer could not be allocated, or was released"
	}
	af.learnName(id, cmp.Or(n.Resource, strings.TrimSuffix(n.Subscription, "/events-subscription")))
	w.WriteHeader(http.StatusNoContent)
	if loss != "" {
		_ = http.NewResponseController(w).Flush() // the deletion must follow the answer
		for _, id := range af.sharing(id) {
			af.events.Lost(id, loss)
		}
	}
}

func refuse(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(problemDetails{Status: status, Detail: detail}) // fails only if the PCF has gone
}
