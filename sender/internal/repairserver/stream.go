package repairserver

import (
	"encoding/json"
	"net/http"

	"example.com/flutecast/internal/stream"
)

func (s *Server) serveProgress(w http.ResponseWriter, r *http.Request) {
	s.withBody(w, r, stream.MaxMessage, stream.Path, func(body []byte) {
		var p stream.Progress
		if err := json.Unmarshal(body, &p); err != nil || p.Receiver == "" || len(p.Receiver) > maxID {
			s.reject(w, http.StatusBadRequest, "the body is not a receiver's progress")
			return
		}
		p.Name, p.Failure = cut(p.Name, maxName), cut(p.Failure, maxReason)
		reply := s.cfg.OnProgress(p, remote(r))
		reply.Failure = cut(reply.Failure, maxReason)
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // the client has gone
	})
}
