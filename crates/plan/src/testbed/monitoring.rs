//! The files that a testbed's Prometheus and Grafana are given.

/// The files that monitoring needs, each with where its container expects it.
pub const PROMETHEUS: [MountedFile; 2] = [
    MountedFile {
        path: "prometheus/prometheus.yml",
        description: "Prometheus's configuration",
        container_path: "/etc/prometheus/prometheus.yml",
        text: include_str!("../../../../config/prometheus/prometheus.yml"),
    },
    MountedFile {
        path: "prometheus/rules.yml",
        description: "its recording and alert rules",
        container_path: "/etc/prometheus/rules.yml",
        text: include_str!("../../../../config/prometheus/rules.yml"),
    },
];
pub const GRAFANA: [MountedFile; 3] = [
    MountedFile {
        path: "grafana/dashboard.json",
        description: "the Grafana dashboard",
        container_path: "/etc/grafana/dashboards/dpillar.json",
        text: include_str!("../../../../config/grafana/dashboard.json"),
    },
    MountedFile {
        path: "grafana/dashboards.yaml",
        description: "tells Grafana of the dashboard",
        container_path: "/etc/grafana/provisioning/dashboards/dpillar.yaml",
        text: "\
apiVersion: 1
providers:
  - name: dpillar
    type: file
    options: { path: /etc/grafana/dashboards }
",
    },
    MountedFile {
        path: "grafana/datasources.yaml",
        description: "tells Grafana of Prometheus",
        container_path: "/etc/grafana/provisioning/datasources/dpillar.yaml",
        text: "\
apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData: { timeInterval: 5s }
",
    },
];

/// A file of the plan that is mounted into a monitoring container.
pub struct MountedFile {
    pub path: &'static str,
    pub description: &'static str,
    pub container_path: &'static str,
    pub text: &'static str,
}
