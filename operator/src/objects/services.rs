//! The Services.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{Manifest, Objects, Shared};
use crate::ports::{BUS_PORT, CLIENT_PORT, SENTINEL_PORT};

/// No pod has it, so a Service that asks for it leads nowhere.
const RESTORED_LABEL: &str = "slotwise.dev/restored";

impl Objects<'_> {
    pub(super) fn client_service(&self) -> Manifest {
        Manifest::of(&self.service(Shared::ClientService, self.spec_for_clients(port("redis", CLIENT_PORT))))
    }

    /// It lists unready pods too, since nodes need each other to become ready.
    pub(super) fn headless_service(&self) -> Manifest {
        let spec = ServiceSpec {
            cluster_ip: Some("None".into()),
            publish_not_ready_addresses: Some(true),
            selector: Some(self.cluster_labels()),
            ports: Some(vec![port("redis", CLIENT_PORT), port("bus", BUS_PORT)]),
            ..ServiceSpec::default()
        };
        Manifest::of(&self.service(Shared::NodesService, spec))
    }

    pub(super) fn gateway_service(&self) -> Option<Manifest> {
        let exposure = self.cluster.spec.gateway.as_ref()?;
        let spec = ServiceSpec {
            type_: Some(exposure.service_type.name().into()),
            load_balancer_source_ranges: Some(exposure.load_balancer_source_ranges.clone()),
            ..self.spec_for_clients(port_by_name("gateway", CLIENT_PORT))
        };
        let mut service = self.service(Shared::GatewayService, spec);
        service.metadata.annotations = Some(exposure.annotations.clone());
        Some(Manifest::of(&service))
    }

    pub(super) fn sentinel_service(&self) -> Option<Manifest> {
        self.cluster.spec.sentinel.as_ref()?;
        let spec = self.spec_for_clients(port_by_name("sentinel", SENTINEL_PORT));
        Some(Manifest::of(&self.service(Shared::SentinelService, spec)))
    }

    /// It selects by no role: those labels are missing from pods that start while the operator is down.
    fn spec_for_clients(&self, port: ServicePort) -> ServiceSpec {
        let mut selector = self.cluster_labels();
        if self.cluster.is_being_restored() {
            selector.insert(RESTORED_LABEL.into(), "true".into());
        }
        ServiceSpec { selector: Some(selector), ports: Some(vec![port]), ..ServiceSpec::default() }
    }

    fn service(&self, object: Shared, spec: ServiceSpec) -> Service {
        Service { metadata: self.metadata(&self.name_of(object)), spec: Some(spec), status: None }
    }
}

fn port(name: &str, number: u16) -> ServicePort {
    ServicePort { name: Some(name.into()), port: number.into(), protocol: Some("TCP".into()), ..ServicePort::default() }
}

/// A target that goes by name leaves out the pods that do not have that port yet.
fn port_by_name(name: &str, number: u16) -> ServicePort {
    ServicePort { target_port: Some(IntOrString::String(name.into())), ..port(name, number) }
}
