openapi: 3.0.3
info:
  title: Flutecast xMB-C
  version: '1.0'
  description: >
    The control plane of 3GPP TS 29.116 for Files sessions. Names that start with "x-", and all query parameters,
    are extensions. Read-only and unknown properties in a request are ignored, and the reply names them in x-warnings.
    Files are pushed outside this API, by PUT to a session's push-url followed by the file's name.
servers:
  - url: /xmb/v1.0
security:
  - bearer: []
  - {}
paths:
  /services:
    get:
      operationId: listServices
      summary: List the provider's services
      responses:
        '200':
          description: The services
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Service'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
    post:
      operationId: createService
      summary: Create a service, and agree on features
      requestBody:
        description: A first merge patch. What cannot be applied is named in x-warnings, and the creation still succeeds.
        content: {application/json: {schema: {$ref: '#/components/schemas/Service'}}}
      parameters: [{$ref: '#/components/parameters/required'}, {$ref: '#/components/parameters/optional'}]
      responses:
        '201':
          description: Created; 3gpp-Accepted-Features lists the agreed features
          content: {application/json: {schema: {$ref: '#/components/schemas/ServiceRef'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}:
    parameters: [{$ref: '#/components/parameters/service'}]
    get:
      operationId: getService
      summary: Read a service
      responses:
        '200':
          description: The service
          content: {application/json: {schema: {$ref: '#/components/schemas/Service'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    patch:
      operationId: patchService
      summary: Apply a JSON merge patch (RFC 7396)
      requestBody: {$ref: '#/components/requestBodies/Service'}
      responses:
        '200':
          description: The result
          content: {application/json: {schema: {$ref: '#/components/schemas/Service'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    put:
      operationId: putService
      summary: Replace a service; what is left out returns to its default
      requestBody: {$ref: '#/components/requestBodies/Service'}
      responses:
        '200':
          description: The result
          content: {application/json: {schema: {$ref: '#/components/schemas/Service'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    delete:
      operationId: deleteService
      summary: Delete a service and all that it holds
      responses:
        '200':
          description: Deleted
          content: {application/json: {schema: {$ref: '#/components/schemas/ServiceRef'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/sessions:
    parameters: [{$ref: '#/components/parameters/service'}]
    get:
      operationId: listSessions
      summary: List a service's sessions
      responses:
        '200':
          description: The sessions
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Session'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
    post:
      operationId: createSession
      summary: Create a session
      requestBody:
        description: A first merge patch. What cannot be applied is named in x-warnings, and the creation still succeeds.
        content: {application/json: {schema: {$ref: '#/components/schemas/Session'}}}
      responses:
        '201':
          description: Created
          content: {application/json: {schema: {$ref: '#/components/schemas/SessionRef'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/sessions/{session}:
    parameters: [{$ref: '#/components/parameters/service'}, {$ref: '#/components/parameters/session'}]
    get:
      operationId: getSession
      summary: Read a session
      responses:
        '200':
          description: The session
          content: {application/json: {schema: {$ref: '#/components/schemas/Session'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    patch:
      operationId: patchSession
      summary: Apply a JSON merge patch (RFC 7396)
      requestBody: {$ref: '#/components/requestBodies/Session'}
      responses:
        '200':
          description: The result
          content: {application/json: {schema: {$ref: '#/components/schemas/Session'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    put:
      operationId: putSession
      summary: Replace a session; what is left out returns to its default
      requestBody: {$ref: '#/components/requestBodies/Session'}
      responses:
        '200':
          description: The result
          content: {application/json: {schema: {$ref: '#/components/schemas/Session'}}}
        4XX: {$ref: '#/components/responses/Refused'}
    delete:
      operationId: deleteSession
      summary: Delete a session and all that it holds
      responses:
        '200':
          description: Deleted
          content: {application/json: {schema: {$ref: '#/components/schemas/SessionRef'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/sessions/{session}/x-files:
    parameters: [{$ref: '#/components/parameters/service'}, {$ref: '#/components/parameters/session'}]
    get:
      operationId: listFiles
      summary: List a session's files, whether pushed, listed or from a manifest
      responses:
        '200':
          description: The files
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/File'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/reports:
    parameters: [{$ref: '#/components/parameters/service'}]
    get:
      operationId: listServiceReports
      summary: List the reception reports of a service
      parameters: [{$ref: '#/components/parameters/after'}, {$ref: '#/components/parameters/limit'}]
      responses:
        '200':
          description: The reports, oldest first
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Report'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/reports/{item}:
    parameters: [{$ref: '#/components/parameters/service'}, {$ref: '#/components/parameters/item'}]
    get:
      operationId: getServiceReport
      summary: Read a report
      responses:
        '200':
          description: The report
          content: {application/json: {schema: {$ref: '#/components/schemas/Report'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/sessions/{session}/reports:
    parameters: [{$ref: '#/components/parameters/service'}, {$ref: '#/components/parameters/session'}]
    get:
      operationId: listSessionReports
      summary: List the reception reports of a session
      parameters: [{$ref: '#/components/parameters/after'}, {$ref: '#/components/parameters/limit'}]
      responses:
        '200':
          description: The reports, oldest first
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Report'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /services/{service}/sessions/{session}/reports/{item}:
    parameters: [{$ref: '#/components/parameters/service'}, {$ref: '#/components/parameters/session'}, {$ref: '#/components/parameters/item'}]
    get:
      operationId: getSessionReport
      summary: Read a report
      responses:
        '200':
          description: The report
          content: {application/json: {schema: {$ref: '#/components/schemas/Report'}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /notifications:
    get:
      operationId: listNotifications
      summary: List notifications, or wait for the next
      parameters: [{$ref: '#/components/parameters/after'}, {$ref: '#/components/parameters/limit'}, {$ref: '#/components/parameters/wait'}, {$ref: '#/components/parameters/onlyService'}]
      responses:
        '200':
          description: The notifications, oldest first
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Notification'}}}}
        4XX: {$ref: '#/components/responses/Refused'}
  /notifications/{item}:
    parameters: [{$ref: '#/components/parameters/item'}]
    get:
      operationId: getNotification
      summary: Read a notification
      responses:
        '200':
          description: The notification
          content: {application/json: {schema: {$ref: '#/components/schemas/Notification'}}}
        4XX: {$ref: '#/components/responses/Refused'}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: A client certificate may be used instead.}
  parameters:
    service: {name: service, in: path, required: true, schema: {type: integer, format: int32, minimum: 1}, example: 1}
    session: {name: session, in: path, required: true, schema: {type: integer, format: int32, minimum: 1}, example: 1}
    item: {name: item, in: path, required: true, schema: {type: integer, minimum: 1}, example: 1}
    required: {name: 3gpp-Required-Features, in: header, schema: {type: string}, example: 'FilePush, FilePull'}
    optional: {name: 3gpp-Optional-Features, in: header, schema: {type: string}, example: 'MCExtension, SaProfile, FileRepair'}
    after:
      name: after
      in: query
      description: The last ID seen, or 0 for the oldest. Without it, the newest are returned.
      schema: {type: integer, format: int64, minimum: 0}
    limit: {name: limit, in: query, description: At most 1000 are returned., schema: {type: integer, format: int64, minimum: 1}}
    wait: {name: wait, in: query, description: Seconds to wait if there is none; at most 60 are waited., schema: {type: number, minimum: 0}}
    onlyService: {name: service, in: query, description: Only those of this service., schema: {type: integer, format: int32, minimum: 0}}
  requestBodies:
    Service:
      required: true
      content: {application/json: {schema: {$ref: '#/components/schemas/Service'}}}
    Session:
      required: true
      content: {application/json: {schema: {$ref: '#/components/schemas/Session'}}}
  responses:
    Refused:
      description: >
        Nothing was changed. 400: a bad value, which the message names. 401: no valid credential.
        403: not supported, not allowed, or over a limit. 404: no such resource of this provider.
        408, 413: the body is too slow or too large. 409: in conflict with another session or the session's state.
        412: a required feature is lacking.
      content: {application/json: {schema: {$ref: '#/components/schemas/Error'}}}
  schemas:
    Error:
      type: object
      required: [code, message]
      properties:
        code: {type: integer}
        message: {type: string}
    Warnings:
      type: array
      readOnly: true
      description: The parts of this request that had no effect, or perhaps not the one meant. Left out if there are none.
      items: {type: string}
    ServiceRef:
      type: object
      required: [service-res-id]
      properties:
        service-res-id: {type: integer, format: int32}
        x-warnings: {$ref: '#/components/schemas/Warnings'}
    SessionRef:
      type: object
      required: [session-res-id]
      properties:
        session-res-id: {type: integer, format: int32}
        x-warnings: {$ref: '#/components/schemas/Warnings'}
    Service:
      type: object
      properties:
        id: {type: integer, readOnly: true}
        service-id: {type: string, readOnly: true}
        service-class: {type: string, maxLength: 256}
        service-languages: {type: array, maxItems: 256, items: {type: string, pattern: '^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*$'}}
        service-names: {type: array, maxItems: 256, items: {type: string, maxLength: 256}}
        receive-only-mode: {type: boolean, description: Can be changed only before the first session.}
        service-announcement-mode: {type: string, enum: [SACH, Content Provider]}
        consumption-reporting-configuration: {$ref: '#/components/schemas/ConsumptionReporting'}
        push-notification-url: {type: string, maxLength: 2048}
        push-notification-configuration: {type: string, example: 'Critical, Session'}
        x-warnings: {$ref: '#/components/schemas/Warnings'}
    ConsumptionReporting:
      type: object
      description: Kept and shown, but no consumption reports are collected.
      properties:
        reporting-interval: {type: number, minimum: 0}
        sample-percentage: {type: number, minimum: 0, maximum: 100}
        start-time: {type: string}
        end-time: {type: string}
    Session:
      type: object
      properties:
        id: {type: string, readOnly: true}
        session-state: {type: string, readOnly: true, enum: [Session Idle, Session Announced, Session Active]}
        session-start: {type: integer, minimum: 0, maximum: 253402300799, description: Unix seconds; 0 means now.}
        session-stop: {type: integer, minimum: 0, maximum: 253402300799, nullable: true, description: Unix seconds; null or 0 means never.}
        service-announcement-start-time: {type: integer, minimum: 0, maximum: 253402300799}
        max-ingest-bitrate: {type: number, minimum: 0, maximum: 1000000000, description: kbit/s of payload; 0 means the server's default rate.}
        max-delay: {type: number, minimum: -1}
        geographical-area: {type: array, maxItems: 256, items: {type: string, maxLength: 256}}
        session-type: {type: string, enum: [Files]}
        files-session: {$ref: '#/components/schemas/FilesSession'}
        mc-extension: {$ref: '#/components/schemas/MCExtension'}
        x-delivery: {$ref: '#/components/schemas/Delivery'}
        x-warnings: {$ref: '#/components/schemas/Warnings'}
    FilesSession:
      type: object
      properties:
        ingest-mode: {type: string, enum: [Pull, Push]}
        push-url: {type: string, readOnly: true}
        display-base-url: {type: string, maxLength: 2048}
        file-list: {type: array, maxItems: 10000, items: {$ref: '#/components/schemas/File'}}
        file-delivery-manifest-url: {type: string, maxLength: 2048}
        sa-file-url: {type: string, readOnly: true}
    File:
      type: object
      required: [file-url]
      properties:
        file-url: {type: string, maxLength: 2048}
        file-display-url: {type: string, maxLength: 2048}
        file-size: {type: integer, format: int64, minimum: 0}
        file-status: {type: string, readOnly: true, enum: [pending, fetched, prepared, transmitting, sent]}
        file-earliest-fetch-time: {type: string, format: date-time}
        file-latest-fetch-time: {type: string, format: date-time}
        target-reception-completion-time: {type: string, format: date-time}
        keep-update-interval: {type: number, minimum: 0, description: Seconds between checks of the origin.}
        periodic-update-interval: {type: number, minimum: 0, description: Seconds; stands in for keep-update-interval.}
        file-repeatition-duration: {type: integer, minimum: 0, maximum: 1000000, description: How many times the file is sent.}
        unicast-availability: {type: boolean}
        byte-range: {type: boolean}
        e-tag: {type: string, maxLength: 256}
        x-priority: {type: integer, minimum: -100, maximum: 100, description: A higher one pre-empts within the session.}
        x-error: {type: string, readOnly: true}
    MCExtension:
      type: object
      properties:
        gbr: {type: number, minimum: 0, maximum: 1000000000}
        qci: {type: integer, minimum: 0, maximum: 255}
        arp-priority-level: {type: integer, minimum: 1, maximum: 15}
        arp-pre-emption-capability: {type: boolean}
        arp-pre-emption-vulnerability: {type: boolean}
        tmgi: {type: string, readOnly: true}
    Delivery:
      type: object
      additionalProperties: false
      properties:
        group: {type: string, example: '239.255.77.10:4000'}
        tunnel: {type: string, example: '192.0.2.7:5000', description: Where the session's packets go inside UDP. The operator must allow the host.}
        tsi: {type: integer, minimum: 0, maximum: 281474976710655}
        profile: {type: string, enum: [lan, 3gpp]}
        fec: {type: string, enum: [auto, none, rs, rs129, raptor, raptorq]}
        rate: {type: string, enum: [fixed, auto], description: auto follows the slowest receiver that gives feedback.}
        expect-loss: {type: number, minimum: 0, maximum: 90, description: 'Percent. A request may also give a string such as "5%".'}
        repair: {type: number, minimum: 0, maximum: 1000, description: 'Percent, written like expect-loss, whose place it takes.'}
        carousel: {$ref: '#/components/schemas/Carousel'}
    Carousel:
      type: object
      additionalProperties: false
      properties:
        mode: {type: string, enum: [none, back-to-back, scheduled]}
        interval: {type: number, minimum: 0, description: Seconds between the starts of scheduled rounds; default 3600.}
    Report:
      type: object
      required: [id, report-type]
      properties:
        id: {type: string}
        report-type: {type: string}
        report-url: {type: string}
        report: {type: string, description: The reception report as XML (TS 26.346 clause 9.5.3).}
        report-starttime: {type: string}
        report-endtime: {type: string}
    Notification:
      type: object
      required: [id, message-class, message-name, message-information]
      properties:
        id: {type: string}
        message-class: {type: string, enum: [Critical, Warning, Information, Service, Session]}
        message-name: {type: string}
        message-information: {type: object, additionalProperties: {type: string}}
