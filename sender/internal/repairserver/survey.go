package repairserver

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/surveywire"
	"example.com/flutecast/sender/internal/survey"
)

// Survey is what a sender that asks what its receivers lack has to tell them.
type Survey struct {
	Board    *survey.Board
	Outlines *survey.Outlines
	// Zeros encodes the runs that were left out of a file, and reports whether its round is over.
	Zeros func(stamp string) (spans []byte, over bool)
}

// surveyRoute returns nil unless the path is one of a survey.
func (s *Server) surveyRoute(path string) (handle http.HandlerFunc, allow string) {
	if s.cfg.Survey == nil {
		return nil, ""
	}
	if stamp, ok := strings.CutPrefix(path, surveywire.OutlinePath); ok {
		return func(w http.ResponseWriter, r *http.Request) { s.serveOutline(w, r, stamp) }, "GET"
	}
	if stamp, ok := strings.CutPrefix(path, surveywire.ZerosPath); ok {
		return func(w http.ResponseWriter, r *http.Request) { s.serveZeros(w, r, stamp) }, "GET"
	}
	if path == surveywire.Path {
		return s.serveSurvey, "POST"
	}
	return nil, ""
}

func (s *Server) serveSurvey(w http.ResponseWriter, r *http.Request) {
	var taken *surveywire.Answer
	s.withBody(w, r, surveywire.MaxAnswer, surveywire.Path, func(body []byte) {
		if a, err := surveywire.ParseAnswer(body); err != nil {
			s.reject(w, http.StatusBadRequest, err.Error())
		} else {
			s.cfg.Survey.Board.Take(&a)
			taken = &surveywire.Answer{ID: a.ID, Number: a.Number, Working: a.Working} // the rest is not kept while the request waits
		}
	})
	if taken == nil || taken.Working {
		return
	}
	question, err := s.cfg.Survey.Board.Next(r.Context(), taken.ID, taken.Number)
	if err != nil {
		http.Error(w, err.Error(), http.StatusGone)
		return
	}
	if s.cfg.Key != nil {
		w.Header().Set(repairwire.MACHeader, repairwire.MAC(s.cfg.Key, surveywire.QuestionPurpose, question))
	}
	writeBinary(w, question)
}

func (s *Server) serveOutline(w http.ResponseWriter, r *http.Request, stamp string) {
	ctx, cancel := context.WithTimeout(r.Context(), surveywire.Hold)
	defer cancel()
	outline, err := s.cfg.Survey.Outlines.Get(ctx, stamp)
	if err != nil && !errors.Is(err, survey.ErrLater) {
		http.Error(w, "this version of the file is not offered", http.StatusNotFound)
		return
	}
	w.Header().Set(repairwire.MoreHeader, strconv.FormatBool(err != nil))
	writeBinary(w, outline)
}

func (s *Server) serveZeros(w http.ResponseWriter, r *http.Request, stamp string) {
	release := s.admit(w, r, pageMemory)
	if release == nil {
		return
	}
	defer release()
	spans, over := s.cfg.Survey.Zeros(stamp)
	w.Header().Set(repairwire.MoreHeader, strconv.FormatBool(!over))
	writeBinary(w, spans)
}

func writeBinary(w http.ResponseWriter, body []byte) {
	w.Header().Set("Content-Type", binaryType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = (&answer{ResponseWriter: w}).Write(body) // the client has gone
}
